#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "base/thread_pool.h"
#include "net/listener.h"
#include "proto/enrolment.pb.h"
#include "server/registrar.h"
#include "server/site.h"

namespace hither::server {

/// Meets each new connection: hands a client to its volume or says where that is, turns a revoked one away,
/// and takes requests for certificates to the Registrar. See docs/protocol/frames.md. Thread-safe, and must
/// be held by a shared_ptr.
class FrontDoor : public std::enable_shared_from_this<FrontDoor> {
 public:
  /// The site is used only within receive(), and before close() returns.
  FrontDoor(Site& site, std::shared_ptr<Warden> warden, audit::Recorder audit, net::WallClock clock)
      : site_(site),
        registrar_(site, warden, audit, std::move(clock)),
        roster_(roster_of(site)),
        warden_(std::move(warden)),
        audit_(std::move(audit)) {}
  FrontDoor(const FrontDoor&) = delete;
  FrontDoor& operator=(const FrontDoor&) = delete;

  /// Does not block.
  void receive(const net::Arrival& arrival);

  /// Sets the addresses that clients are told. When there is a new one it hangs up on them, so that they hear
  /// of it.
  void show_servers(const std::vector<std::string>& addresses);

  /// Counted only in a cluster. Includes those that were just hung up on, and will be back.
  [[nodiscard]] std::size_t connections_to(const std::string& key);

  /// Bars the clients that the roster has as revoked, and hangs up on them. Blocks.
  Result<void> read_revocations();

  /// Waits for the enrolments under way, and starts no more.
  void close();

 private:
  [[nodiscard]] proto::Admission admission_for(const net::Arrival& arrival);
  Result<void> check_in(const std::shared_ptr<net::Connection>& connection);
  void welcome(const net::Arrival& arrival);
  void redirect(const net::Arrival& arrival);

  /// False if too much is waiting.
  bool post(std::function<void()> work);
  void receive_guest(const net::Arrival& arrival);
  void serve_guest(const net::Arrival& arrival, net::Frame request);

  Site& site_;
  const Registrar registrar_;
  const Roster roster_;
  const std::shared_ptr<Warden> warden_;
  const audit::Recorder audit_;

  std::mutex mutex_;
  std::vector<std::string> servers_;
  std::map<std::string, std::vector<std::weak_ptr<net::Connection>>> admitted_;  ///< By volume.
  std::map<std::string, std::size_t> hung_up_;  ///< How many of each, the last time.
  Instant hung_up_at_;
  std::map<std::string, std::vector<std::weak_ptr<net::Connection>>> by_client_;
  std::map<std::string, Instant> refusal_noted_at_;  ///< By client.

  std::atomic<bool> closing_ = false;
  std::atomic<std::size_t> posted_ = 0;
  ThreadPool slow_work_{1};
};

}  // namespace hither::server
