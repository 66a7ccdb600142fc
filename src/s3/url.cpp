#include "s3/url.h"

#include <fmt/core.h>

#include "s3/text.h"

namespace hither::s3 {
namespace {

/// A key may have 1,024 bytes, and the volume and the object need some.
constexpr std::size_t kLongestPrefix = 768;
constexpr std::size_t kShortestBucket = 3;
constexpr std::size_t kLongestBucket = 255;

Failure malformed(std::string_view why) {
  return fail(EINVAL, fmt::format("the bucket's URL {}; write it as s3://BUCKET/PREFIX", why));
}

bool is_valid_host(std::string_view host) {
  return host.starts_with('[') ? host.ends_with(']') && is_word(host.substr(1, host.size() - 2), ":.")
                               : is_word(host, "-._");
}

}  // namespace

std::string_view Endpoint::host() const {
  const std::string_view whole = authority;
  return whole.starts_with('[') ? whole.substr(0, whole.find(']') + 1) : split_at(whole, ":").first;
}

bool Endpoint::is_ip_address() const {
  return host().starts_with('[') || host().find_first_not_of("0123456789.") == std::string_view::npos;
}

bool Endpoint::is_loopback() const {
  const std::string_view name = host();
  return name == "localhost" || name.ends_with(".localhost") || name == "[::1]" ||
         (is_ip_address() && name.starts_with("127."));
}

std::optional<Endpoint> parse_endpoint(std::string_view url) {
  const auto [scheme, rest] = split_at(split_at(url, "?").first, "://");
  const auto [authority, path] = split_at(rest, "/");
  Endpoint endpoint{.scheme = lower_case(scheme), .authority = lower_case(authority)};
  if ((endpoint.scheme != "http" && endpoint.scheme != "https") || !is_valid_host(endpoint.host()) ||
      (!path.empty() && !is_word(path, "-._~/%"))) {
    return std::nullopt;
  }
  if (const std::string_view port = authority.substr(endpoint.host().size()); !port.empty()) {
    const std::uint64_t number = parse_number(port.substr(1)).value_or(0);
    if (!port.starts_with(':') || number == 0 || number > UINT16_MAX) {
      return std::nullopt;
    }
    const bool is_default = number == (endpoint.scheme == "http" ? 80 : 443);
    endpoint.authority = std::string(endpoint.host()) + (is_default ? "" : fmt::format(":{}", number));
  }
  endpoint.path = "/" + std::string(path);
  endpoint.path.erase(endpoint.path.find_last_not_of('/') + 1);
  return endpoint;
}

std::string Location::url() const {
  std::string text = "s3://" + bucket + "/" + prefix;
  text.pop_back();
  return text;
}

Result<Location> parse_location(std::string_view url) {
  if (!url.starts_with("s3://")) {
    return malformed("does not start with s3://");
  }
  auto [bucket, prefix] = split_at(split_at(url, "://").second, "/");
  if (bucket.contains(':') || bucket.contains('@') || prefix.contains('?')) {
    return malformed("has a host, keys or options, which belong in the AWS_* variables");
  }
  if (!is_word(bucket, "-._") || !is_word(bucket.substr(0, 1)) || bucket.size() < kShortestBucket ||
      bucket.size() > kLongestBucket) {
    return malformed("does not have a bucket's name of 3 or more letters, digits, dots and hyphens");
  }
  if (prefix.size() > kLongestPrefix || has_control_character(prefix)) {
    return malformed(fmt::format("has a prefix with a control character or over {} bytes", kLongestPrefix));
  }
  Location location{.bucket = std::string(bucket)};
  while (!prefix.empty()) {
    const auto [name, rest] = split_at(prefix, "/");
    if (name.empty() || name == "." || name == "..") {
      return malformed("has '//', '.' or '..' in its prefix");
    }
    location.prefix.append(name).push_back('/');
    prefix = rest;
  }
  return location;
}

}  // namespace hither::s3
