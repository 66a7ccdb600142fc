#include "net/tls_stream.h"

#include <fmt/core.h>
#include <openssl/ssl.h>
#include <sys/sendfile.h>
#include <sys/socket.h>

#include <array>
#include <csignal>

#include "net/link_errors.h"
#include "net/openssl.h"

namespace hither::net {

/// The bytes as they are on the wire.
struct TlsBuffers {
  std::array<char, TlsStream::kBufferSize> incoming;
  std::string_view unread;  ///< Of `incoming`.
  std::string outgoing;
  std::size_t sent = 0;  ///< Of `outgoing`.
};

namespace {

constexpr std::size_t kRecordSize = SSL3_RT_MAX_PLAIN_LENGTH;

int read_buffered(BIO* bio, char* into, std::size_t room, std::size_t* count) {
  std::string_view& unread = static_cast<TlsBuffers*>(BIO_get_data(bio))->unread;
  BIO_clear_retry_flags(bio);
  if (unread.empty()) {
    BIO_set_retry_read(bio);
    return 0;
  }
  *count = unread.copy(into, room);
  unread.remove_prefix(*count);
  return 1;
}

int write_buffered(BIO* bio, const char* bytes, std::size_t size, std::size_t* count) {
  static_cast<TlsBuffers*>(BIO_get_data(bio))->outgoing.append(bytes, size);
  *count = size;
  return 1;
}

const BIO_METHOD* buffered_method() {
  static const BIO_METHOD* const method = [] {
    BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "hither buffers");
    HITHER_CHECK(made != nullptr);
    BIO_meth_set_read_ex(made, read_buffered);
    BIO_meth_set_write_ex(made, write_buffered);
    BIO_meth_set_ctrl(made,
                      [](BIO*, int command, long, void*) { return command == BIO_CTRL_FLUSH ? 1L : 0L; });
    return made;
  }();
  return method;
}

bool is_refusal_of_our_certificate(int reason) {
  return reason == SSL_R_TLSV1_ALERT_UNKNOWN_CA || reason == SSL_R_SSLV3_ALERT_BAD_CERTIFICATE ||
         reason == SSL_R_SSLV3_ALERT_UNSUPPORTED_CERTIFICATE || reason == SSL_R_TLSV1_ALERT_DECRYPT_ERROR ||
         reason == SSL_R_SSLV3_ALERT_CERTIFICATE_UNKNOWN;
}

/// sendfile has no MSG_NOSIGNAL. The signal goes to the calling thread, where it stays pending.
void block_broken_pipes() {
  thread_local bool blocked = false;
  if (!std::exchange(blocked, true)) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  }
}

}  // namespace

TlsStream::TlsStream(Descriptor socket, TlsContext context)
    : socket_(std::move(socket)),
      context_(std::move(context)),
      buffers_(std::make_unique_for_overwrite<TlsBuffers>()),
      session_(SSL_new(context_.handle()), SSL_free) {
  BIO* bio = BIO_new(buffered_method());
  HITHER_CHECK(session_ && bio != nullptr);
  BIO_set_data(bio, buffers_.get());
  BIO_set_init(bio, 1);
  SSL_set_bio(session_.get(), bio, bio);
  if (context_.is_server()) {
    SSL_set_accept_state(session_.get());
  } else {
    SSL_set_connect_state(session_.get());
  }
  if (!context_.wanted_name().empty()) {
    HITHER_CHECK(SSL_set_tlsext_host_name(session_.get(), context_.wanted_name().c_str()) == 1);
  }
}

TlsStream::~TlsStream() = default;

Result<bool> TlsStream::handshake() {
  ERR_clear_error();
  const int returned = SSL_do_handshake(session_.get());
  if (returned != 1) {
    HITHER_TRY(explain(returned));
    return false;
  }
  return protocol() == TlsContext::kClearProtocol ? drop_tls() : true;
}

/// The server's last record is one byte. Until it comes, an alert may yet refuse the client's certificate.
Result<bool> TlsStream::drop_tls() {
  char mark = 0;
  if (context_.is_server()) {
    HITHER_TRY(encrypt({&mark, 1}));
    clear_ = true;
  } else {
    HITHER_ASSIGN(const std::size_t count, read({&mark, 1}));
    clear_ = count == 1;
  }
  return clear_;
}

std::string_view TlsStream::protocol() const {
  const unsigned char* name = nullptr;
  unsigned size = 0;
  SSL_get0_alpn_selected(session_.get(), &name, &size);
  return {reinterpret_cast<const char*>(name), size};
}

Result<bool> TlsStream::receive() {
  HITHER_CHECK(buffers_->unread.empty());
  const ssize_t got = recv(socket_.get(), buffers_->incoming.data(), buffers_->incoming.size(), 0);
  if (got == 0) {
    return fail(closed_by_peer());
  }
  if (got < 0) {
    return errno == EAGAIN ? Result<bool>(false) : fail_with_errno("the connection broke");
  }
  buffers_->unread = {buffers_->incoming.data(), static_cast<std::size_t>(got)};
  return true;
}

Result<std::size_t> TlsStream::read(std::span<char> into) {
  if (clear_) {
    const std::size_t copied = buffers_->unread.copy(into.data(), into.size());
    buffers_->unread.remove_prefix(copied);
    return copied;
  }
  ERR_clear_error();
  std::size_t count = 0;
  if (SSL_read_ex(session_.get(), into.data(), into.size(), &count) != 1) {
    HITHER_TRY(explain(0));
    return 0;
  }
  return count;
}

Result<void> TlsStream::write(std::string_view bytes) {
  if (clear_) {
    buffers_->outgoing += bytes;
    return {};
  }
  if (gathered_.size() + bytes.size() > kRecordSize) {
    HITHER_TRY(encrypt_gathered());
  }
  if (bytes.size() >= kRecordSize) {
    return encrypt(bytes);
  }
  gathered_ += bytes;
  return {};
}

Result<std::size_t> TlsStream::write_file(const Descriptor& file, std::uint64_t offset, std::size_t length) {
  HITHER_CHECK(clear_);
  HITHER_ASSIGN(const bool flushed, flush());
  if (!flushed) {
    return 0;
  }
  block_broken_pipes();
  auto from = static_cast<off_t>(offset);
  const ssize_t put = sendfile(socket_.get(), file.get(), &from, length);
  if (put == 0) {
    return fail(EIO, "a file shrank while it was being sent");
  }
  if (put < 0) {
    return errno == EAGAIN ? Result<std::size_t>(0) : fail_with_errno("cannot send a file");
  }
  return static_cast<std::size_t>(put);
}

Result<bool> TlsStream::flush() {
  HITHER_TRY(encrypt_gathered());
  const std::string_view unsent = std::string_view(buffers_->outgoing).substr(buffers_->sent);
  const ssize_t put = unsent.empty() ? 0 : send(socket_.get(), unsent.data(), unsent.size(), MSG_NOSIGNAL);
  if (put < 0) {
    return errno == EAGAIN ? Result<bool>(false) : fail_with_errno("the connection broke");
  }
  buffers_->sent += static_cast<std::size_t>(put);
  if (buffers_->sent < buffers_->outgoing.size()) {
    return false;
  }
  buffers_->outgoing.clear();
  buffers_->sent = 0;
  return true;
}

bool TlsStream::is_flushed() const { return gathered_.empty() && buffers_->outgoing.empty(); }

std::optional<Certificate> TlsStream::peer_certificate() const {
  X509* certificate = SSL_get1_peer_certificate(session_.get());
  return certificate != nullptr ? std::optional(Certificate(certificate)) : std::nullopt;
}

std::optional<Certificate> TlsStream::peer_authority() const {
  const STACK_OF(X509)* chain = SSL_get0_verified_chain(session_.get());
  if (sk_X509_num(chain) <= 0) {
    return std::nullopt;
  }
  X509* top = sk_X509_value(chain, sk_X509_num(chain) - 1);
  X509_up_ref(top);
  return Certificate(top);
}

Result<void> TlsStream::encrypt(std::string_view bytes) {
  ERR_clear_error();
  std::size_t count = 0;
  if (SSL_write_ex(session_.get(), bytes.data(), bytes.size(), &count) != 1) {
    HITHER_TRY(explain(0));
    return fail(EPROTO, "the peer broke off in the middle of a TLS message");
  }
  return {};
}

Result<void> TlsStream::encrypt_gathered() {
  if (!gathered_.empty()) {
    HITHER_TRY(encrypt(gathered_));
    gathered_.clear();
  }
  return {};
}

Result<void> TlsStream::explain(int returned) {
  const int kind = SSL_get_error(session_.get(), returned);
  if (kind == SSL_ERROR_WANT_READ) {
    return {};
  }
  if (kind == SSL_ERROR_ZERO_RETURN) {
    return fail(closed_by_peer());
  }
  // OpenSSL has written an alert, which tells the peer why if the socket takes it.
  const std::string_view alert = std::string_view(buffers_->outgoing).substr(buffers_->sent);
  send(socket_.get(), alert.data(), alert.size(), MSG_NOSIGNAL);

  const auto error = ERR_get_error();
  if (SSL_get_verify_result(session_.get()) != X509_V_OK) {
    return fail(refused_here());
  }
  if (is_refusal_of_our_certificate(ERR_GET_REASON(error))) {
    return fail(refused_by_peer());
  }
  const char* reason = ERR_reason_error_string(error);
  return fail(EPROTO, fmt::format("TLS failed: {}", reason != nullptr ? reason : "no reason given"));
}

}  // namespace hither::net
