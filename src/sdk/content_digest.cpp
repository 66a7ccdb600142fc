#include "sdk/content_digest.h"

#include <openssl/evp.h>

#include "base/bytes.h"
#include "base/result.h"

namespace hither::sdk {

ContentDigest::ContentDigest(const chunk::Key* key) : key_(key), context_(EVP_MD_CTX_new(), EVP_MD_CTX_free) {
  HITHER_CHECK(context_ && EVP_DigestInit_ex(context_.get(), EVP_sha256(), nullptr) == 1);
}

void ContentDigest::add(std::string_view bytes) {
  HITHER_CHECK(EVP_DigestUpdate(context_.get(), bytes.data(), bytes.size()) == 1);
}

std::string ContentDigest::finish() {
  std::string sum(EVP_MAX_MD_SIZE, '\0');
  unsigned size = 0;
  HITHER_CHECK(EVP_DigestFinal_ex(context_.get(), reinterpret_cast<unsigned char*>(sum.data()), &size) == 1);
  sum.resize(size);
  return std::string(prefix()) + (key_ != nullptr ? to_hex(key_->disguise(sum).view()) : to_hex(sum));
}

}  // namespace hither::sdk
