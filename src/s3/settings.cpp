#include "s3/settings.h"

#include <fmt/core.h>

#include <initializer_list>

#include "base/bytes.h"
#include "s3/profile.h"
#include "s3/text.h"

namespace hither::s3 {
namespace {

constexpr std::size_t kLongestLabel = 63;

std::string first_of(std::initializer_list<std::string> choices) {
  for (const std::string& choice : choices) {
    if (!choice.empty()) {
      return choice;
    }
  }
  return {};
}

Result<Endpoint> choose_endpoint(const Environment& environment, const Profile& profile,
                                 const std::string& region) {
  const std::string url = first_of(
      {variable(environment, "AWS_ENDPOINT_URL_S3"), variable(environment, "AWS_ENDPOINT_URL"),
       profile.get("s3.endpoint_url"), profile.get("endpoint_url"),
       fmt::format("https://s3.{}.amazonaws.com{}", region, region.starts_with("cn-") ? ".cn" : "")});
  std::optional<Endpoint> endpoint = parse_endpoint(url);
  if (!endpoint || url.contains('?')) {
    return fail(EINVAL,
                "the S3 endpoint is malformed; write AWS_ENDPOINT_URL, or the profile's endpoint_url, as "
                "https://HOST or http://HOST:PORT, with no keys in it");
  }
  return *std::move(endpoint);
}

Result<bool> choose_virtual_host(const std::string& style, const Settings& settings) {
  const std::string& bucket = settings.location.bucket;
  const Endpoint& endpoint = settings.endpoint;
  const bool can = is_word(bucket, "-.") && bucket == lower_case(bucket) && bucket.size() <= kLongestLabel &&
                   !endpoint.is_ip_address();
  if (style == "path") {
    return false;
  }
  if (style == "virtual") {
    if (!can) {
      return fail(EINVAL, fmt::format("{}.{} cannot be a host's name; set AWS_S3_ADDRESSING_STYLE=path",
                                      bucket, endpoint.host()));
    }
    return true;
  }
  if (style != "auto") {
    return fail(EINVAL,
                fmt::format("'{}' is no addressing style; use path, virtual or auto", printable(style)));
  }
  // AWS's certificates do not cover a name with more dots.
  const bool is_aws =
      endpoint.host().ends_with(".amazonaws.com") || endpoint.host().ends_with(".amazonaws.com.cn");
  return is_aws && can && !bucket.contains('.');
}

}  // namespace

Endpoint Settings::bucket_endpoint() const {
  Endpoint result = endpoint;
  if (virtual_host) {
    result.authority = location.bucket + "." + endpoint.authority;
  } else {
    result.path += "/" + location.bucket;
  }
  return result;
}

Result<Settings> read_settings(std::string_view url, const Environment& environment) {
  Settings settings;
  HITHER_ASSIGN(settings.location, parse_location(url));
  HITHER_ASSIGN(const Profile profile, read_profile(environment));
  settings.region =
      first_of({variable(environment, "AWS_REGION"), variable(environment, "AWS_DEFAULT_REGION"),
                profile.get("region"), "us-east-1"});
  if (!is_word(settings.region, "-_")) {
    return fail(EINVAL,
                fmt::format("'{}' is not the name of a region; set AWS_REGION to one such as us-east-1",
                            printable(settings.region)));
  }
  HITHER_ASSIGN(settings.endpoint, choose_endpoint(environment, profile, settings.region));
  const std::string style =
      first_of({variable(environment, "AWS_S3_ADDRESSING_STYLE"), profile.get("s3.addressing_style"),
                profile.get("addressing_style"), "auto"});
  HITHER_ASSIGN(settings.virtual_host, choose_virtual_host(style, settings));
  settings.ca_bundle = first_of({variable(environment, "AWS_CA_BUNDLE"), profile.get("ca_bundle")});
  return settings;
}

}  // namespace hither::s3
