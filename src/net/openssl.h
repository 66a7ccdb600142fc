#pragma once

#include <openssl/bio.h>
#include <openssl/err.h>

#include <memory>
#include <string>
#include <string_view>

#include "base/result.h"

/// What the sources of src/net share to call OpenSSL. No header includes this one.
namespace hither::net {

template <auto Free>
struct FreeWith {
  void operator()(auto* handle) const { Free(handle); }
};

template <typename Handle, auto Free>
using Owned = std::unique_ptr<Handle, FreeWith<Free>>;

inline const unsigned char* unsigned_data(std::string_view bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}

/// Calls one of the PEM_read_bio functions, which skip all text but a block of their own kind. Null if
/// there is no sound block.
template <typename Handle>
Handle* read_pem(std::string_view text,
                 Handle* (*read)(BIO*, Handle**, int (*)(char*, int, int, void*), void*)) {
  const Owned<BIO, BIO_free> source(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())));
  const auto no_password = [](char*, int, int, void*) { return -1; };
  Handle* handle = source ? read(source.get(), nullptr, no_password, nullptr) : nullptr;
  ERR_clear_error();
  return handle;
}

/// What `write(BIO*)` writes.
std::string written_by(const auto& write) {
  const Owned<BIO, BIO_free> sink(BIO_new(BIO_s_mem()));
  HITHER_CHECK(sink && write(sink.get()) == 1);
  std::string text(BIO_ctrl_pending(sink.get()), '\0');
  BIO_read(sink.get(), text.data(), static_cast<int>(text.size()));
  return text;
}

}  // namespace hither::net
