#pragma once

#include <condition_variable>
#include <list>
#include <map>
#include <mutex>
#include <thread>

#include "base/clock.h"
#include "metrics/instruments.h"
#include "net/connection.h"
#include "proto/commands.pb.h"
#include "server/access/warden.h"
#include "server/chunked/cursor.h"

namespace hither::server {

/// Answers watchers from the changes in the store, on a thread of its own. A watcher asks for each window of
/// events, so nothing is queued for one that is slow, and a writer only says that there is a new version.
/// Thread-safe.
class WatchHub {
 public:
  WatchHub(kv::Store& metadata, std::shared_ptr<const Warden> warden);

  /// Replies once there are events after the request's cursor, or after a while without.
  void watch(const std::shared_ptr<net::Connection>& link, const net::Frame& header,
             const proto::Command& command);

  void note_commit(kv::Version version);

  /// The oldest version that a watcher has lately asked for.
  [[nodiscard]] kv::Version oldest_wanted();

  /// A watcher is about to ask from this cursor, or for an empty one from the present.
  void expect(std::string_view cursor);

 private:
  struct Request {
    std::shared_ptr<net::Connection> link;
    net::Frame header;
    Cursor cursor;
    std::uint32_t window = 0;
    Instant deadline;
    bool checked = false;
  };

  void note_wanted(kv::Version version);
  void run(const std::stop_token& stop);

  /// False if it is to wait for more.
  bool serve(Request& request, kv::Version latest);
  Result<proto::Events> read_events(Request& request, kv::Version latest);

  kv::Store& metadata_;
  const std::shared_ptr<const Warden> warden_;
  metrics::Gauge::Share counted_;
  std::mutex mutex_;
  std::condition_variable_any changed_;
  std::list<Request> waiting_;
  std::map<const net::Connection*, std::size_t> counts_;
  std::map<Instant, kv::Version> wanted_;  // The oldest in each of the last seconds.
  kv::Version latest_ = 0;
  bool news_ = false;
  std::jthread thread_;
};

}  // namespace hither::server
