import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** As a managed cluster does, it lets a topic choose only its cleanup.policy. It binds names that begin with "managed". */
public class Policy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        for (String key : request.configs().keySet()) {
            if (request.topic().startsWith("managed") && !key.equals("cleanup.policy")) {
                throw new PolicyViolationException(key + " cannot be set");
            }
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
