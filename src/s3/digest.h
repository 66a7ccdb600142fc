#pragma once

#include <span>
#include <string>
#include <string_view>

namespace hither::s3 {

inline constexpr std::size_t kSha256Bytes = 32;

/// The raw SHA-256 of the parts end to end. It is how S3 names a request's content.
[[nodiscard]] std::string sha256(std::span<const std::string_view> parts);
[[nodiscard]] std::string sha256(std::string_view bytes);

[[nodiscard]] std::string hmac_sha256(std::string_view key, std::string_view bytes);

[[nodiscard]] std::string to_base64(std::string_view bytes);

}  // namespace hither::s3
