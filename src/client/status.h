#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

namespace hither::client {

struct Status {
  bool connected = false;
  std::string problem;  ///< Why it is not connected, or why sending fails. Else empty.
  std::uint64_t unsent_changes = 0;
  std::uint64_t unsent_bytes = 0;
  std::vector<std::string> conflicts;  ///< A sentence each; the latest 100.
  std::chrono::microseconds round_trip{};
  std::uint64_t leases = 0;
  bool ended = false;  ///< It will never connect again, for the reason in `problem`.

  // Of the volume, as last heard. See proto::Footprint.
  std::uint64_t live_bytes = 0;
  std::uint64_t stored_bytes = 0;
  std::uint64_t history_bytes = 0;
  std::chrono::seconds retention{};
  std::int64_t earliest_s = 0;
  bool squeezed = false;

  // Since the client started.
  std::uint64_t server_waits = 0;  ///< Times that a call had to wait for an answer from the server.
  std::uint64_t recalls = 0;
  std::uint64_t batches = 0;
  std::uint64_t chunk_bytes_sent = 0;
  std::uint64_t chunk_bytes_fetched = 0;
};

}  // namespace hither::client
