#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>

#include "base/thread_pool.h"
#include "net/listener.h"
#include "server/invitations.h"
#include "server/volume.h"

namespace hither::server {

/// Meets each new connection: hands a client to its volume, enrols a peer that has an invitation, and renews
/// certificates. See docs/protocol/frames.md. Thread-safe, and must be held by a shared_ptr.
class FrontDoor : public std::enable_shared_from_this<FrontDoor> {
 public:
  /// As VolumeSet::admit(). Called only within receive(), and before close() returns.
  using Admit = std::function<Result<void>(const std::string& key, const std::function<void(Volume&)>& work)>;

  FrontDoor(net::Authority authority, Invitations invitations, net::WallClock clock, Admit admit)
      : authority_(std::move(authority)),
        invitations_(std::move(invitations)),
        clock_(std::move(clock)),
        admit_(std::move(admit)) {}
  FrontDoor(const FrontDoor&) = delete;
  FrontDoor& operator=(const FrontDoor&) = delete;

  /// Does not block.
  void receive(const net::Arrival& arrival);

  /// Waits for the enrolments under way, and starts no more.
  void close() { disk_work_.finish(); }

 private:
  void receive_guest(const net::Arrival& arrival);
  void serve_guest(const net::Arrival& arrival, net::Frame request);
  [[nodiscard]] Result<net::Certificate> enrol(const net::Frame& request, const std::string& address) const;
  [[nodiscard]] Result<net::Certificate> renew(const net::Frame& request, const net::Certificate& old) const;

  const net::Authority authority_;
  const Invitations invitations_;
  const net::WallClock clock_;
  const Admit admit_;
  std::atomic<std::size_t> enrolments_ = 0;  ///< Posted to `disk_work_`.
  ThreadPool disk_work_{1};
};

}  // namespace hither::server
