#include "s3/instance_role.h"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "s3/http.h"
#include "s3/replies.h"
#include "s3/url.h"

namespace hither::s3 {
namespace {

constexpr const char* kUsualEndpoint = "http://169.254.169.254";
constexpr const char* kRolesPath = "/latest/meta-data/iam/security-credentials/";

/// The service is on the machine's own host.
constexpr std::chrono::milliseconds kLongestStall{1000};

class MetadataService {
 public:
  MetadataService(Endpoint endpoint, Patience patience, const CancelFlag* cancel)
      : endpoint_(std::move(endpoint)), patience_(patience), cancel_(cancel) {
    patience_.stall_time = std::min(patience_.stall_time, kLongestStall);
  }

  Result<std::string> ask(const char* method, const std::string& path, const Headers& headers) {
    const Request request{.method = method,
                          .url = endpoint_.origin() + endpoint_.path + path,
                          .headers = headers,
                          .most_bytes = 64 * kKiB,
                          .never_by_proxy = true};
    Result<Response> response = send_patiently(http_, request, patience_, cancel_);
    if (!response) {
      return failure("cannot be reached: " + response.error().message);
    }
    if (!response->succeeded()) {
      return failure(response->status == 404 ? "knows of no role" : "answered " + describe(*response));
    }
    return std::string(trim(response->body));
  }

  [[nodiscard]] Failure failure(std::string_view what) const {
    return fail(EACCES, fmt::format("the metadata service at {} {}; give this machine a role, or set "
                                    "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
                                    endpoint_.origin(), what));
  }

 private:
  Endpoint endpoint_;
  Patience patience_;
  const CancelFlag* cancel_;
  Http http_;
};

std::optional<Keys> parse_keys(const std::string& text) {
  const nlohmann::json document = nlohmann::json::parse(text, nullptr, false);
  const auto field = [&](const char* name) {
    const auto found = document.find(name);
    return found != document.end() && found->is_string() ? found->get<std::string>() : "";
  };
  Keys keys{.id = field("AccessKeyId"),
            .secret = field("SecretAccessKey"),
            .token = field("Token"),
            .expiry = parse_iso_time(field("Expiration"))};
  if (keys.id.empty() || keys.secret.empty() || !keys.expiry || has_control_character(keys.id + keys.token)) {
    return std::nullopt;
  }
  return keys;
}

}  // namespace

Result<Keys> fetch_role_keys(const Environment& environment, const Patience& patience,
                             const CancelFlag* cancel) {
  if (lower_case(variable(environment, "AWS_EC2_METADATA_DISABLED")) == "true") {
    return fail(
        EACCES,
        "there are no S3 keys, and AWS_EC2_METADATA_DISABLED forbids the instance role; unset it, or set "
        "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
  }
  const std::string named = variable(environment, "AWS_EC2_METADATA_SERVICE_ENDPOINT");
  const std::optional<Endpoint> endpoint = parse_endpoint(named.empty() ? kUsualEndpoint : named);
  if (!endpoint) {
    return fail(EINVAL, "AWS_EC2_METADATA_SERVICE_ENDPOINT is malformed; write it as http://HOST:PORT");
  }
  MetadataService service(*endpoint, patience, cancel);
  HITHER_ASSIGN(const std::string token,
                service.ask("PUT", "/latest/api/token", {{"x-aws-ec2-metadata-token-ttl-seconds", "300"}}));
  const Headers session{{"x-aws-ec2-metadata-token", token}};
  HITHER_ASSIGN(const std::string roles, service.ask("GET", kRolesPath, session));
  const std::string role = uri_encode(trim(split_at(roles, "\n").first));
  if (role.empty()) {
    return service.failure("knows of no role");
  }
  HITHER_ASSIGN(const std::string document, service.ask("GET", kRolesPath + role, session));
  std::optional<Keys> keys = parse_keys(document);
  if (!keys) {
    return service.failure("gave no usable keys");
  }
  return *std::move(keys);
}

}  // namespace hither::s3
