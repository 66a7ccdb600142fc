#include "s3/probe.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "base/log.h"
#include "s3/digest.h"

namespace hither::s3 {
namespace {

/// How the keys of the probe's short-lived objects go on after the location's prefix.
constexpr std::string_view kProbePrefix = "probe-";

constexpr std::string_view kContent = "Hither checks that it can use this bucket.\n";
constexpr std::string_view kOtherContent = "Hither checks that this cannot be stored..\n";
static_assert(kContent.size() == kOtherContent.size());

constexpr std::chrono::minutes kSkewThatStoresRefuse{15};

constexpr std::array<std::string_view, 8> kCodesOfWrongKeys{
    "InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken",    "InvalidTokenId",
    "ExpiredToken",       "TokenRefreshRequired",  "InvalidSecurity", "UserSuspended"};

struct Action {
  const char* verb;
  const char* permission;
};

constexpr Action kList{"list", "s3:ListBucket"};
constexpr Action kWrite{"write to", "s3:PutObject"};
constexpr Action kRead{"read from", "s3:GetObject"};
constexpr Action kDelete{"delete from", "s3:DeleteObject"};

std::optional<Error> wrong_clock(const Settings& settings, const Response& response) {
  const std::chrono::seconds ahead = calendar_now() - response.date().value_or(calendar_now());
  if (error_field(response) != "RequestTimeTooSkewed" &&
      (response.status != 403 || std::chrono::abs(ahead) < kSkewThatStoresRefuse)) {
    return std::nullopt;
  }
  const auto minutes = std::chrono::round<std::chrono::minutes>(std::chrono::abs(ahead)).count();
  const char* side = ahead.count() > 0 ? "ahead of" : "behind";
  const std::string how = minutes < 2 ? "too far from" : fmt::format("{} minutes {}", minutes, side);
  return Error{.code = ETIME,
               .message = fmt::format("this machine's clock is {} that of the S3 endpoint {}; set the clock",
                                      how, settings.endpoint.origin())};
}

std::optional<Error> wrong_region(const Settings& settings, const Response& response) {
  std::string region = response.header("x-amz-bucket-region");
  region = is_word(region, "-_") ? region : error_field(response, "Region");
  const std::string code = error_field(response);
  const std::string& bucket = settings.location.bucket;
  if (!region.empty() && region != settings.region &&
      (response.status == 400 || response.status / 100 == 3)) {
    return Error{.code = EINVAL,
                 .message = fmt::format("the bucket {} is in the region {}, not {}; set AWS_REGION={}",
                                        bucket, region, settings.region, region)};
  }
  if (code == "PermanentRedirect" || code == "AuthorizationHeaderMalformed" || code == "InvalidRegion" ||
      code == "IllegalLocationConstraintException") {
    return Error{
        .code = EINVAL,
        .message = fmt::format("the bucket {} is not in the region {} ({}); set AWS_REGION to its own",
                               bucket, settings.region, code)};
  }
  return std::nullopt;
}

class Probe {
 public:
  explicit Probe(Client& client)
      : client_(client), settings_(client.settings()), endpoint_(settings_.endpoint.origin()) {}

  Result<Abilities> run() {
    HITHER_TRY(check_listing());
    const std::string key = new_key();
    HITHER_TRY(check_writing(key));
    const Result<void> read = check_reading(key);
    const Result<void> removed = check_removing(key);
    HITHER_TRY(read);
    HITHER_TRY(removed);
    find_binding();
    return abilities_;
  }

 private:
  [[nodiscard]] std::string new_key() const {
    return settings_.location.prefix + std::string(kProbePrefix) + to_hex(random_bytes(8));
  }

  Result<void> check_listing() {
    const Result<Response> response = client_.ask(
        {.query = {{"list-type", "2"}, {"max-keys", "1"}, {"prefix", settings_.location.prefix}}});
    if (!response || !read_page(*response)) {
      return explain(kList, response);
    }
    return {};
  }

  Result<void> check_writing(const std::string& key) {
    const auto write = [&] {
      return client_.ask(
          {.method = "PUT", .key = key, .headers = abilities_.conditions(), .body = std::span(&kContent, 1)});
    };
    Result<Response> response = write();
    if (response && (response->status == 501 || response->status == 400)) {
      abilities_.takes_conditions = false;
      response = write();
    }
    // 412 follows an attempt whose reply was lost.
    if (!response || (response->status != 412 && !read_put(*response))) {
      return explain(kWrite, response);
    }
    if (const std::string version = response->header("x-amz-version-id");
        !version.empty() && version != "null") {
      log::warn(
          "the bucket {} keeps versions, so collected data will still take space; let old versions expire",
          settings_.location.bucket);
    }
    return {};
  }

  Result<void> check_reading(const std::string& key) {
    const std::string_view wanted = kContent.substr(1, 8);
    const Result<Response> response = client_.ask({.key = key, .range = range_to_ask(1, wanted.size())});
    if (!response || read_range(*response, 1, wanted.size()).value_or("") != wanted) {
      return explain(kRead, response);
    }
    return {};
  }

  Result<void> check_removing(const std::string& key) {
    const Result<Response> response = client_.ask({.method = "DELETE", .key = key});
    if (!response || !read_removal(*response)) {
      return explain(kDelete, response);
    }
    return {};
  }

  /// Stores accept headers that they do not check, so only a refusal that was seen counts.
  void find_binding() {
    for (const Binding binding : {Binding::kPayloadHash, Binding::kChecksum}) {
      const std::string key = new_key();
      const Result<bool> holds = is_enforced({abilities_.takes_conditions, binding}, key);
      std::ignore = check_removing(key);
      if (!holds) {
        log::warn("uploads will pass through this server, because a presigned one to {} failed: {}",
                  endpoint_, holds.error().message);
        return;
      }
      if (*holds) {
        abilities_.binding = binding;
        return;
      }
    }
    log::warn(
        "uploads will pass through this server, because {} does not hold a presigned one to its SHA-256",
        endpoint_);
  }

  Result<bool> is_enforced(const Abilities& abilities, const std::string& key) {
    Request request =
        presign_upload(client_, abilities, key, kContent.size(), sha256(kContent), std::chrono::minutes(5));
    request.body = std::span(&kOtherContent, 1);
    HITHER_ASSIGN(const Response other, client_.ask_unsigned(request));
    if (other.status != 400 && other.status != 403) {
      return false;
    }
    request.body = std::span(&kContent, 1);
    HITHER_ASSIGN(const Response right, client_.ask_unsigned(request));
    return (right.succeeded() || right.status == 412) &&
           client_.get(key, 0, kContent.size()).value_or("") == kContent;
  }

  [[nodiscard]] Failure explain(const Action& action, const Result<Response>& response) const {
    if (!response) {
      const bool is_untrusted = response.error().code == EPROTO;
      return fail(is_untrusted ? EPROTO : kUnavailable,
                  fmt::format("cannot reach the S3 endpoint {}: {}; {}", settings_.bucket_endpoint().origin(),
                              response.error().message,
                              is_untrusted ? "name its authority's certificate in AWS_CA_BUNDLE"
                                           : "check AWS_ENDPOINT_URL and the network"));
    }
    if (std::optional<Error> error = wrong_clock(settings_, *response)) {
      return fail(*std::move(error));
    }
    if (std::optional<Error> error = wrong_region(settings_, *response)) {
      return fail(*std::move(error));
    }
    return explain_refusal(action, *response);
  }

  [[nodiscard]] Failure explain_refusal(const Action& action, const Response& response) const {
    const std::string code = error_field(response);
    const std::string place = settings_.location.url();
    if (code == "NoSuchBucket" || code == "InvalidBucketName") {
      return fail(ENOENT, fmt::format("there is no bucket {} at {}; create it, or name another",
                                      settings_.location.bucket, endpoint_));
    }
    if (std::ranges::find(kCodesOfWrongKeys, code) != kCodesOfWrongKeys.end()) {
      return fail(EACCES, fmt::format("the S3 endpoint {} refuses the keys from {} ({}); check or renew them",
                                      endpoint_, client_.origin_of_keys(), code));
    }
    if (code == "AccessDenied" || code == "AllAccessDisabled") {
      return fail(EACCES, fmt::format("the keys from {} may not {} {}; grant them {} there",
                                      client_.origin_of_keys(), action.verb, place, action.permission));
    }
    if (code.empty() && !is_transient(response)) {
      return fail(EPROTO, fmt::format("{} does not answer as S3 does when asked to {} {} (status {}); check "
                                      "AWS_ENDPOINT_URL and AWS_S3_ADDRESSING_STYLE",
                                      endpoint_, action.verb, place, response.status));
    }
    return fail(kUnavailable,
                fmt::format("cannot {} {}: the S3 endpoint {} answered {}; check the store, and try again",
                            action.verb, place, endpoint_, describe(response)));
  }

  Client& client_;
  const Settings& settings_;
  const std::string endpoint_;
  Abilities abilities_;
};

}  // namespace

Result<Abilities> probe(Client& client) { return Probe(client).run(); }

}  // namespace hither::s3
