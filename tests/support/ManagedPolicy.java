import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** As a managed Kafka does, it forbids some settings: for topics whose names ask for that. */
public class ManagedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        for (String key : request.configs().keySet()) {
            boolean isOptional = key.startsWith("segment.") || key.startsWith("message.timestamp");
            if (request.topic().startsWith(isOptional ? "managed" : "managed-strictly")) {
                throw new PolicyViolationException("Config property '" + key + "' is not editable.");
            }
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
