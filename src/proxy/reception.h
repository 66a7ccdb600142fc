#pragma once

#include <atomic>
#include <condition_variable>
#include <list>
#include <thread>

#include "metrics/page.h"
#include "net/listener.h"
#include "proxy/origin.h"

namespace hither::proxy {

/// Admits clients, and answers their requests from the supply of the volume that their certificates name. It
/// stops reading from a connection while too much is in hand. Thread-safe.
class Reception {
 public:
  /// By net::TlsContext::proxy_name(). Null if the proxy does not know that volume.
  using FindOrigin = std::function<const Origin*(const std::string& name)>;

  explicit Reception(FindOrigin find_origin);
  Reception(const Reception&) = delete;
  Reception& operator=(const Reception&) = delete;

  /// It must outlive the requests that it has handed to a supply.
  ~Reception() = default;

  /// Does not block.
  void receive(const net::Arrival& arrival);

  /// Closes every connection, and waits for that. No receive() may follow.
  void close();

  void write_metrics(metrics::Page& page);

 private:
  struct Visit {
    std::shared_ptr<net::Connection> connection;
    std::shared_ptr<Supply> supply;  ///< Null if assign() has failed.
    const Origin* origin = nullptr;  ///< Likewise.
    bool may_upload = false;
    std::atomic<bool> admitted = false;
    std::optional<Instant> refused_at;  ///< With neither, it waits for its answer.
    std::size_t in_hand = 0;
    bool paused = false;

    [[nodiscard]] bool is_revoked() const { return origin->has_revoked(connection->peer().client); }
  };
  using SharedVisit = std::shared_ptr<Visit>;

  Result<void> assign(const net::Arrival& arrival, Visit& visit);
  static void admit(Visit& visit);
  static void turn_away(Visit& visit, const Error& reason);
  Result<void> serve(const SharedVisit& visit, net::Frame& request);
  Result<void> get(const SharedVisit& visit, const net::Frame& request);
  Result<void> put(const SharedVisit& visit, net::Frame& request);
  Result<void> forget(const SharedVisit& visit, const net::Frame& request);

  /// Counts `cost` as in hand, and times the operation, for as long as the result lives.
  std::shared_ptr<void> take_in_hand(const SharedVisit& visit, std::string_view operation, std::size_t cost);
  void regulate(Visit& visit) const;
  void keep_pulse(const std::stop_token& stop);
  static void tend(Visit& visit, Instant now);

  const FindOrigin find_origin_;
  metrics::Labelled<metrics::Histogram> request_time_;
  std::mutex mutex_;
  std::condition_variable_any changed_;
  std::list<SharedVisit> visits_;
  std::size_t in_hand_ = 0;
  std::jthread pulse_;
};

}  // namespace hither::proxy
