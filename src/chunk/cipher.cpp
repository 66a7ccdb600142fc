#include "chunk/cipher.h"

#include <openssl/evp.h>

#include <array>
#include <utility>

#include "base/bytes.h"
#include "base/result.h"

namespace hither::chunk {
namespace {

constexpr std::size_t kKeySize = 32;

const unsigned char* unsigned_data(std::string_view bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}

/// Looking it up takes a lock, and longer than sealing a small frame does.
const EVP_CIPHER* algorithm() {
  static const EVP_CIPHER* const fetched = EVP_CIPHER_fetch(nullptr, "AES-256-GCM", nullptr);
  return fetched;
}

}  // namespace

Cipher::Cipher(const Secret& key) : state_(EVP_CIPHER_CTX_new(), EVP_CIPHER_CTX_free) {
  HITHER_CHECK(key.view().size() == kKeySize && state_ &&
               EVP_EncryptInit_ex2(state_.get(), algorithm(), unsigned_data(key.view()), nullptr, nullptr) ==
                   1);
}

void Cipher::seal(std::string_view plain, std::string_view context, std::string& out) {
  const std::string nonce = random_bytes(kNonceSize);
  out += nonce;
  const std::size_t start = out.size();
  const std::size_t end = start + plain.size() + kTagSize;
  out.resize_and_overwrite(end, [&](char* room, std::size_t /*capacity*/) {
    run(Direction::kSeal, nonce, context, plain, room + start);
    HITHER_CHECK(finish() && EVP_CIPHER_CTX_ctrl(state_.get(), EVP_CTRL_AEAD_GET_TAG, kTagSize,
                                                 room + end - kTagSize) == 1);
    return end;
  });
}

bool Cipher::open(std::string_view sealed, std::string_view context, std::span<char> plain) {
  bool genuine = sealed.size() == plain.size() + kOverhead;
  if (genuine) {
    run(Direction::kOpen, sealed.substr(0, kNonceSize), context, sealed.substr(kNonceSize, plain.size()),
        plain.data());
    std::array<char, kTagSize> tag{};
    sealed.copy(tag.data(), tag.size(), sealed.size() - tag.size());
    genuine = EVP_CIPHER_CTX_ctrl(state_.get(), EVP_CTRL_AEAD_SET_TAG, kTagSize, tag.data()) == 1 && finish();
  }
  if (!genuine) {
    wipe(plain);
  }
  return genuine;
}

void Cipher::run(Direction direction, std::string_view nonce, std::string_view context, std::string_view from,
                 char* into) {
  int length = 0;
  HITHER_CHECK(EVP_CipherInit_ex2(state_.get(), nullptr, nullptr, unsigned_data(nonce),
                                  std::to_underlying(direction), nullptr) == 1);
  HITHER_CHECK(EVP_CipherUpdate(state_.get(), nullptr, &length, unsigned_data(context),
                                static_cast<int>(context.size())) == 1);
  HITHER_CHECK(EVP_CipherUpdate(state_.get(), reinterpret_cast<unsigned char*>(into), &length,
                                unsigned_data(from), static_cast<int>(from.size())) == 1);
}

bool Cipher::finish() {
  std::array<unsigned char, EVP_MAX_BLOCK_LENGTH> unused{};
  int length = 0;
  return EVP_CipherFinal_ex(state_.get(), unused.data(), &length) == 1;
}

}  // namespace hither::chunk
