"""Fetch Apache Kafka's jars with Maven, and give the command that runs one of its classes."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

POM = Path(__file__).with_name("pom.xml")
TOOLS = Path(__file__).parents[2] / ".tools"
OLDEST_JAVA = 17
INSTALL = (
    "On Debian or Ubuntu: sudo apt-get install default-jre-headless maven. "
    "On macOS: brew install openjdk maven."
)


class KafkaUnavailableError(Exception):
    """Kafka cannot be run. The message says why and what to do, in one line."""


def java_command(*words: str | Path, heap: str = "512m") -> list[str]:
    """Build a Java command. `words` are Java options, a Kafka class, and its arguments."""
    java, classes = find_java(), fetch_jars() / "*"
    # The quick compiler and the serial collector start sooner, and leave more of a small machine.
    tuning = (f"-Xmx{heap}", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"
    return [java, *tuning, quiet, "-cp", str(classes), *map(str, words)]


@cache
def find_java() -> str:
    home = os.environ.get("JAVA_HOME")
    java = (home and shutil.which("java", path=Path(home) / "bin")) or shutil.which("java")
    told = java and subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    # With no Java installed, macOS still has a `java` that says so.
    if not (java and told and (version := re.search(r'version "(?:1\.)?(\d+)', told))):
        raise KafkaUnavailableError(
            f"Apache Kafka needs Java {OLDEST_JAVA} or later, and there is none. {INSTALL}"
        )
    if int(version[1]) < OLDEST_JAVA:
        raise KafkaUnavailableError(
            f"Apache Kafka needs Java {OLDEST_JAVA} or later, and {java} is Java {version[1]}. "
            "Install a later one, and point JAVA_HOME to it."
        )
    return java


def fetch_jars() -> Path:
    """Return the jars' folder. It is named after the pinned versions, and appears only complete."""
    folder = TOOLS / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    if folder.is_dir():
        return folder
    if not (maven := shutil.which("mvn")):
        raise KafkaUnavailableError(f"Maven fetches Kafka's jars, and there is no mvn. {INSTALL}")
    print("Fetching Apache Kafka's jars with Maven, about 50 MB.", file=sys.stderr)
    TOOLS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=TOOLS) as scratch:
        fetched = Path(scratch) / "jars"
        goal = ("dependency:copy-dependencies", f"-DoutputDirectory={fetched}")
        done = subprocess.run(
            [maven, "--batch-mode", "--quiet", "--file", POM, *goal], capture_output=True, text=True
        )
        if done.returncode:
            cause = re.search(r"\[ERROR\] +(.*)", done.stdout)
            raise KafkaUnavailableError(
                f"Maven could not fetch Kafka's jars ({(cause[1] if cause else done.stderr)[:300]})"
                ". Check that it can reach its repository, and try again."
            )
        with suppress(OSError):  # Another process has fetched them meanwhile.
            fetched.rename(folder)
    return folder


if __name__ == "__main__":
    try:
        print(fetch_jars())
    except KafkaUnavailableError as error:
        sys.exit(str(error))
