#pragma once

#include <atomic>
#include <memory>

#include "base/thread_pool.h"
#include "net/authority.h"
#include "net/line.h"
#include "proto/cluster.pb.h"
#include "server/upkeep.h"

/// Both ends of a call from one server to another. See docs/protocol/frames.md.
namespace hither::server::cluster {

/// The caller's end. Every failure to reach the other server is EAGAIN. Not thread-safe.
class PeerCall {
 public:
  static Result<PeerCall> open(const std::string& address, const net::Authority& authority,
                               net::WallTime now);

  /// Sends the request, and waits until the work is done, or for a hold, until it has begun.
  Result<proto::PeerReply> ask(const proto::PeerRequest& request, const Progress& progress);

  /// During a hold: shows that the caller is still there. May be called often.
  Result<void> keep_alive();

 private:
  explicit PeerCall(net::Line line) : line_(std::move(line)) {}

  Result<proto::PeerReply> exchange(const proto::PeerRequest& request);

  net::Line line_;
  Instant asked_at_;
};

/// The other end. Thread-safe, and must be held by a shared_ptr.
class PeerDesk : public std::enable_shared_from_this<PeerDesk> {
 public:
  /// Tells the caller what is held, and returns once the caller has released it.
  using Hold = std::function<Result<void>(const proto::PeerReply::Held&, const Progress&)>;

  /// Its progress fails once the caller has gone.
  using Work =
      std::function<Result<proto::VolumeReply>(const proto::PeerRequest&, const Progress&, const Hold&)>;

  explicit PeerDesk(Work work) : work_(std::move(work)) {}

  /// Takes over a connection, not yet started, that has a server's certificate. Does not block.
  void receive(const std::shared_ptr<net::Connection>& connection);

  /// Stops the work under way, waits for it, and starts no more.
  void close();

 private:
  struct Call;
  static constexpr unsigned kThreads = 8;

  net::Frame answer(const std::shared_ptr<Call>& call, const net::Frame& frame);
  void carry_out(Call& call, const proto::PeerRequest& request);

  const Work work_;
  std::atomic<bool> closed_ = false;
  std::atomic<std::size_t> calls_ = 0;
  ThreadPool pool_{kThreads};
};

}  // namespace hither::server::cluster
