#include "net/quic/gate.h"

#include <algorithm>

#include "net/certificate.h"
#include "net/quic/library.h"

namespace hither::net::quic {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kNonceSize = 8;
constexpr std::size_t kIdSize = 12;
constexpr Duration kRetryLifetime = 10s;
constexpr Duration kAddressLifetime = 24h;

bool has_long_header(std::string_view datagram) {
  constexpr unsigned kLongHeader = 0x80;
  return (static_cast<unsigned char>(datagram.front()) & kLongHeader) != 0;
}

std::string cut(std::string bytes, ngtcp2_ssize size) {
  bytes.resize(static_cast<std::size_t>(std::max<ngtcp2_ssize>(size, 0)));
  return bytes;
}

}  // namespace

std::string Gate::make_token_secret() {
  constexpr std::size_t kSecretSize = 32;
  return random_bytes(kSecretSize);
}

std::string_view Gate::destination(std::string_view datagram) {
  ngtcp2_version_cid header{};
  return ngtcp2_pkt_decode_version_cid(&header, octets(datagram), datagram.size(), kIdSize) == 0
             ? bytes_at(header.dcid, header.dcidlen)
             : std::string_view();
}

Gate::Verdict Gate::judge(const Endpoint& sender, std::string_view datagram) const {
  if (!has_long_header(datagram)) {
    return {.answer = make_reset(datagram)};
  }
  ngtcp2_pkt_hd header{};
  if (ngtcp2_accept(&header, octets(datagram), datagram.size()) != 0 || header.version != kVersion) {
    return {};
  }
  Newcomer newcomer{.client_id = std::string(bytes_of(header.scid)),
                    .called_id = std::string(bytes_of(header.dcid)),
                    .first_id = std::string(bytes_of(header.dcid)),
                    .token = std::string(bytes_at(header.token.base, header.token.len))};
  const std::string& token = newcomer.token;
  if (token.starts_with(static_cast<char>(NGTCP2_CRYPTO_TOKEN_MAGIC_RETRY))) {
    ngtcp2_cid first{};
    if (ngtcp2_crypto_verify_retry_token(&first, octets(token), token.size(), octets(token_secret_),
                                         token_secret_.size(), kVersion, sender.get(), sender.size,
                                         &header.dcid, ticks(kRetryLifetime), ticks_now()) != 0) {
      return {};
    }
    newcomer.first_id = bytes_of(first);
    newcomer.retried = true;
  } else if (token.empty() || ngtcp2_crypto_verify_regular_token(
                                  octets(token), token.size(), octets(token_secret_), token_secret_.size(),
                                  sender.get(), sender.size, ticks(kAddressLifetime), ticks_now()) != 0) {
    return {.answer = make_retry(sender, newcomer)};
  }
  return {.newcomer = std::move(newcomer)};
}

std::string Gate::make_id() const { return seal_id(random_bytes(kNonceSize)); }

std::string Gate::seal_id(std::string_view nonce) const {
  return std::string(nonce) + sha256(secret_ + std::string(nonce)).substr(0, kIdSize - kNonceSize);
}

std::string Gate::reset_token(std::string_view id) const {
  return sha256(secret_ + std::string(id)).substr(0, NGTCP2_STATELESS_RESET_TOKENLEN);
}

std::string Gate::address_token(const Endpoint& client) const {
  std::string token(NGTCP2_CRYPTO_MAX_REGULAR_TOKENLEN, '\0');
  const ngtcp2_ssize size =
      ngtcp2_crypto_generate_regular_token(writable_octets(token), octets(token_secret_),
                                           token_secret_.size(), client.get(), client.size, ticks_now());
  return cut(std::move(token), size);
}

/// Only for an id that this server once gave out, so a stray datagram gets nothing.
std::string Gate::make_reset(std::string_view datagram) const {
  constexpr std::size_t kNoiseSize = 13;
  constexpr std::size_t kSize = kNoiseSize + NGTCP2_STATELESS_RESET_TOKENLEN;
  const std::string_view id = destination(datagram);
  if (datagram.size() <= kSize || id != seal_id(id.substr(0, kNonceSize))) {
    return {};
  }
  std::string packet(kSize, '\0');
  const ngtcp2_ssize size =
      ngtcp2_pkt_write_stateless_reset(writable_octets(packet), packet.size(), octets(reset_token(id)),
                                       octets(random_bytes(kNoiseSize)), kNoiseSize);
  return cut(std::move(packet), size);
}

std::string Gate::make_retry(const Endpoint& sender, const Newcomer& asker) const {
  const ngtcp2_cid next = id_of(make_id());
  const ngtcp2_cid first = id_of(asker.first_id);
  const ngtcp2_cid client = id_of(asker.client_id);
  std::string token(NGTCP2_CRYPTO_MAX_RETRY_TOKENLEN, '\0');
  const ngtcp2_ssize token_size =
      ngtcp2_crypto_generate_retry_token(writable_octets(token), octets(token_secret_), token_secret_.size(),
                                         kVersion, sender.get(), sender.size, &next, &first, ticks_now());
  if (token_size <= 0) {
    return {};
  }
  std::string packet(NGTCP2_MAX_UDP_PAYLOAD_SIZE, '\0');
  const ngtcp2_ssize size =
      ngtcp2_crypto_write_retry(writable_octets(packet), packet.size(), kVersion, &client, &next, &first,
                                octets(token), static_cast<std::size_t>(token_size));
  return cut(std::move(packet), size);
}

}  // namespace hither::net::quic
