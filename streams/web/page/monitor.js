// Requests to the monitor. A refusal is thrown as an Error with the monitor's words and a `status`.

const PATIENCE_MS = { GET: 8000, POST: 60_000, DELETE: 60_000 };
// Some refusals end with an example of JSON, which is no help in a form.
const EXAMPLE = / Write (it|them) as \{.*$/;

export async function send(method, path, body, token = sessionStorage.getItem("token")) {
  let response, content;
  try {
    response = await fetch(path, {
      method,
      body: body && JSON.stringify(body),
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(PATIENCE_MS[method]),
    });
    content = await response.json();
  } catch {
    throw new Error("The monitor does not answer.");
  }
  if (!response.ok) throw Object.assign(new Error(content.error.replace(EXAMPLE, "")), { status: response.status });
  return content;
}

export const get = (name, parameters) => send("GET", `page/${name}?${new URLSearchParams(parameters)}`);
