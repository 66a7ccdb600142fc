#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "base/file.h"
#include "base/result.h"
#include "net/tls_context.h"

struct ssl_st;

namespace hither::net {

struct TlsBuffers;

/// TLS over a non-blocking socket. Left to itself OpenSSL makes a system call or two for each 16 KiB record,
/// so here it works on buffers, and only receive() and flush() touch the socket. Never blocks. EACCES means
/// that one side refused the other's certificate. If both sides agree to drop TLS, the bytes after the
/// handshake pass unchanged. Not thread-safe.
class TlsStream {
 public:
  /// The most that receive() takes at once, and a good amount to write() between flushes.
  static constexpr std::size_t kBufferSize = 256 * kKiB;

  TlsStream(Descriptor socket, TlsContext context);
  TlsStream(const TlsStream&) = delete;
  TlsStream& operator=(const TlsStream&) = delete;
  ~TlsStream();

  /// Goes as far as the received bytes allow. True once the handshake is done.
  Result<bool> handshake();

  /// Takes bytes from the socket, after handshake() or read() has run dry. False if there were none.
  Result<bool> receive();

  /// Decrypts received bytes, and returns how many. 0 if it needs more.
  Result<std::size_t> read(std::span<char> into);

  /// Takes all of `bytes`, to be sent by flush(). Small writes share a record.
  Result<void> write(std::string_view bytes);

  /// Only in the clear. Flushes, and then hands the socket up to `length` bytes of the file. Returns how
  /// many, which is 0 if it is full. EIO at the end of the file.
  Result<std::size_t> write_file(const Descriptor& file, std::uint64_t offset, std::size_t length);

  /// True if the socket took everything.
  Result<bool> flush();

  [[nodiscard]] bool is_flushed() const;

  /// After the handshake: whether TLS has been dropped.
  [[nodiscard]] bool is_clear() const { return clear_; }

  /// After the handshake: whether the server was told to drop it. Unknown under TlsUse::kAlways.
  [[nodiscard]] bool server_drops_tls() const { return !protocol().empty(); }

  /// After the handshake: the peer's verified certificate, if it has one.
  [[nodiscard]] std::optional<Certificate> peer_certificate() const;

  /// The certificate of the authority that vouched for it.
  [[nodiscard]] std::optional<Certificate> peer_authority() const;

  [[nodiscard]] const Descriptor& socket() const { return socket_; }

 private:
  [[nodiscard]] std::string_view protocol() const;
  Result<bool> drop_tls();
  Result<void> encrypt(std::string_view bytes);
  Result<void> encrypt_gathered();
  /// Why an OpenSSL call fell short. Success if it only needs more bytes.
  Result<void> explain(int returned);

  Descriptor socket_;
  TlsContext context_;
  std::unique_ptr<TlsBuffers> buffers_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> session_;
  std::string gathered_;  ///< Plain bytes that wait to share a record.
  bool clear_ = false;
};

}  // namespace hither::net
