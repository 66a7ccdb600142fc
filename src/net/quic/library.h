#pragma once

#include <ngtcp2/ngtcp2.h>
#include <ngtcp2/ngtcp2_crypto.h>

#include <string_view>

#include "base/bytes.h"
#include "base/clock.h"
#include "net/quic/udp.h"

/// What the sources of src/net/quic share to call ngtcp2, and the limits of docs/protocol/quic.md.
namespace hither::net::quic {

inline constexpr std::uint32_t kVersion = NGTCP2_PROTO_VER_V1;

/// What fits an Ethernet frame under IPv6.
inline constexpr std::size_t kLargestDatagram = 1452;

inline constexpr std::size_t kMostStreams = 64;

/// What a server takes from a peer that it does not know yet. Early data is sent on the strength of these.
inline constexpr std::size_t kFirstStreamWindow = 64 * kKiB;
inline constexpr std::size_t kFirstWindow = 256 * kKiB;

/// One stream can fill 1 Gbit/s at 50 ms, and all of them together four times that. ngtcp2 renews a window
/// only when half of it is used, so each is twice the product.
inline constexpr std::size_t kStreamWindow = 12 * kMiB;
inline constexpr std::size_t kWindow = 48 * kMiB;

inline ngtcp2_duration ticks(Duration duration) { return static_cast<ngtcp2_duration>(duration.count()); }
inline ngtcp2_tstamp ticks_now() { return ticks(BootClock::now().time_since_epoch()); }

inline const std::uint8_t* octets(std::string_view bytes) {
  return reinterpret_cast<const std::uint8_t*>(bytes.data());
}

inline std::uint8_t* writable_octets(std::string& bytes) {
  return reinterpret_cast<std::uint8_t*>(bytes.data());
}

inline std::string_view bytes_at(const std::uint8_t* data, std::size_t size) {
  return {reinterpret_cast<const char*>(data), size};
}

inline std::string_view bytes_of(const ngtcp2_cid& id) { return bytes_at(id.data, id.datalen); }

inline ngtcp2_vec vector_of(std::string_view bytes) {
  return {.base = const_cast<std::uint8_t*>(octets(bytes)), .len = bytes.size()};
}

inline ngtcp2_cid id_of(std::string_view bytes) {
  ngtcp2_cid id{};
  ngtcp2_cid_init(&id, octets(bytes), bytes.size());
  return id;
}

/// Refers to `route`.
inline ngtcp2_path path_of(const Route& route) {
  return {.local = {.addr = const_cast<sockaddr*>(route.local.get()), .addrlen = route.local.size},
          .remote = {.addr = const_cast<sockaddr*>(route.remote.get()), .addrlen = route.remote.size}};
}

inline Route route_of(const ngtcp2_path& path) {
  return {.local = Endpoint::of(path.local.addr, path.local.addrlen),
          .remote = Endpoint::of(path.remote.addr, path.remote.addrlen)};
}

inline ngtcp2_conn_stat state_of(ngtcp2_conn* connection) {
  ngtcp2_conn_stat state{};
  ngtcp2_conn_get_conn_stat(connection, &state);
  return state;
}

/// What ngtcp2 needs to make a connection.
struct Setup {
  ngtcp2_callbacks callbacks{};
  ngtcp2_settings settings{};
  ngtcp2_transport_params parameters{};
};

/// The limits that a client or a server announces.
ngtcp2_transport_params parameters_of(bool server);

}  // namespace hither::net::quic
