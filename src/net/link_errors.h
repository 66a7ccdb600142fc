#pragma once

#include "base/result.h"

/// Why a connection has ended or was never made, in the same words on each carrier.
namespace hither::net {

inline Error closed_here() { return {.code = ECONNABORTED, .message = "the connection was closed"}; }
inline Error closed_by_peer() { return {.code = ECONNRESET, .message = "the peer closed the connection"}; }

inline Error refused_here() { return {.code = EACCES, .message = "it has a foreign certificate"}; }
inline Error refused_by_peer() {
  return {.code = EACCES, .message = "it takes our certificate for a foreign one"};
}

/// For the error of a socket, since a firewall's EACCES is no refusal by the peer.
inline Error unreachable(const Error& cause) {
  return {.code = cause.code == EACCES ? EHOSTUNREACH : cause.code, .message = cause.describe()};
}

}  // namespace hither::net
