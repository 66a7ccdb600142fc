#include "s3/signature.h"

#include <fmt/core.h>

#include "s3/digest.h"

namespace hither::s3 {
namespace {

constexpr const char* kAlgorithm = "AWS4-HMAC-SHA256";

std::string day_of(const Signable& request) { return compact_time(request.time).substr(0, 8); }

std::string scope_of(const Signable& request) {
  return fmt::format("{}/{}/s3/aws4_request", day_of(request), request.region);
}

std::string header_names(const Signable& request) {
  std::string names;
  for (const auto& [name, value] : request.headers) {
    names.append(names.empty() ? "" : ";").append(name);
  }
  return names;
}

std::string canonical_form(const Signable& request) {
  std::string headers;
  for (const auto& [name, value] : request.headers) {
    headers += fmt::format("{}:{}\n", name, trim(value));
  }
  const auto hash = request.headers.find(kPayloadHashHeader);
  return fmt::format("{}\n{}\n{}\n{}\n{}\n{}", request.method, request.path, query_string(request.query),
                     headers, header_names(request),
                     hash == request.headers.end() ? "UNSIGNED-PAYLOAD" : hash->second);
}

std::string signature_of(const Signable& request, const Keys& keys) {
  std::string key = hmac_sha256("AWS4" + keys.secret, day_of(request));
  key = hmac_sha256(key, request.region);
  key = hmac_sha256(key, "s3");
  key = hmac_sha256(key, "aws4_request");
  return to_hex(hmac_sha256(key, fmt::format("{}\n{}\n{}\n{}", kAlgorithm, compact_time(request.time),
                                             scope_of(request), to_hex(sha256(canonical_form(request))))));
}

}  // namespace

std::string query_string(const Query& query) {
  Query encoded;
  for (const auto& [name, value] : query) {
    encoded.emplace(uri_encode(name), uri_encode(value));
  }
  std::string text;
  for (const auto& [name, value] : encoded) {
    text += fmt::format("{}{}={}", text.empty() ? "" : "&", name, value);
  }
  return text;
}

Headers sign(Signable request, const Keys& keys) {
  request.headers["x-amz-date"] = compact_time(request.time);
  if (!keys.token.empty()) {
    request.headers["x-amz-security-token"] = keys.token;
  }
  std::string authorization =
      fmt::format("{} Credential={}/{}, SignedHeaders={}, Signature={}", kAlgorithm, keys.id,
                  scope_of(request), header_names(request), signature_of(request, keys));
  request.headers["authorization"] = std::move(authorization);
  return std::move(request.headers);
}

std::string presign(Signable request, const Keys& keys, std::chrono::seconds lifetime) {
  request.query["X-Amz-Algorithm"] = kAlgorithm;
  request.query["X-Amz-Credential"] = keys.id + "/" + scope_of(request);
  request.query["X-Amz-Date"] = compact_time(request.time);
  request.query["X-Amz-Expires"] = std::to_string(lifetime.count());
  request.query["X-Amz-SignedHeaders"] = header_names(request);
  if (!keys.token.empty()) {
    request.query["X-Amz-Security-Token"] = keys.token;
  }
  return query_string(request.query) + "&X-Amz-Signature=" + signature_of(request, keys);
}

}  // namespace hither::s3
