#pragma once

#include <chrono>
#include <map>
#include <string>

#include "s3/http.h"
#include "s3/keys.h"

/// AWS Signature Version 4, for S3.
namespace hither::s3 {

/// Not encoded.
using Query = std::map<std::string, std::string>;

inline constexpr const char* kPayloadHashHeader = "x-amz-content-sha256";

/// All that a signature covers.
struct Signable {
  std::string method;
  std::string path;  ///< Encoded.
  Query query;

  /// With "host". The body is covered by way of kPayloadHashHeader, if that is here.
  Headers headers;
  std::string region;
  Time time;
};

/// Sorted and encoded, as it is both signed and sent.
[[nodiscard]] std::string query_string(const Query& query);

/// The headers to send: those of `request`, the time, the token and the signature.
[[nodiscard]] Headers sign(Signable request, const Keys& keys);

/// The query string that lets anyone send `request`, with its headers, for that long.
[[nodiscard]] std::string presign(Signable request, const Keys& keys, std::chrono::seconds lifetime);

}  // namespace hither::s3
