#include "s3/digest.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <array>
#include <memory>
#include <vector>

#include "base/result.h"

namespace hither::s3 {

std::string sha256(std::span<const std::string_view> parts) {
  const std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> context(EVP_MD_CTX_new(), EVP_MD_CTX_free);
  HITHER_CHECK(context && EVP_DigestInit_ex(context.get(), EVP_sha256(), nullptr) == 1);
  for (const std::string_view part : parts) {
    HITHER_CHECK(EVP_DigestUpdate(context.get(), part.data(), part.size()) == 1);
  }
  std::array<unsigned char, kSha256Bytes> digest{};
  HITHER_CHECK(EVP_DigestFinal_ex(context.get(), digest.data(), nullptr) == 1);
  return {digest.begin(), digest.end()};
}

std::string sha256(std::string_view bytes) { return sha256(std::span(&bytes, 1)); }

std::string hmac_sha256(std::string_view key, std::string_view bytes) {
  const std::vector<unsigned char> input(bytes.begin(), bytes.end());
  std::array<unsigned char, kSha256Bytes> digest{};
  HITHER_CHECK(HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), input.data(), input.size(),
                    digest.data(), nullptr) != nullptr);
  return {digest.begin(), digest.end()};
}

std::string to_base64(std::string_view bytes) {
  const std::vector<unsigned char> input(bytes.begin(), bytes.end());
  std::vector<unsigned char> text((bytes.size() + 2) / 3 * 4 + 1);
  const int length = EVP_EncodeBlock(text.data(), input.data(), static_cast<int>(input.size()));
  return {text.begin(), text.begin() + length};
}

}  // namespace hither::s3
