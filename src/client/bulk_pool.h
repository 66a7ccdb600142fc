#pragma once

#include <algorithm>
#include <array>
#include <condition_variable>
#include <deque>
#include <set>
#include <span>
#include <thread>
#include <vector>

#include "client/channel.h"
#include "client/chunk_route.h"

namespace hither::client {

class RouteChain;

/// The connections that carry chunks. One TCP flow cannot fill a long link, so there are several, each
/// kept open by a thread of its own. Requests must be safe to repeat: one whose connection is lost is sent
/// again, for as long as it takes. Chunks go by the routes where they can. Thread-safe.
class BulkPool {
 public:
  explicit BulkPool(net::Dial dial, const std::vector<MakeRoute>& routes = {});
  BulkPool(const BulkPool&) = delete;
  BulkPool& operator=(const BulkPool&) = delete;
  ~BulkPool();

  /// `weight` is about how many bytes it will move. The callback may run on any thread, even this one.
  void request(net::Frame frame, std::size_t weight, Channel::OnReply on_reply);

  /// For frames in `reply` that have passed their checksums and cannot be decoded. True if a route may be to
  /// blame. It is then worth asking again, because the chunk now comes only from the server.
  [[nodiscard]] bool distrust(const net::Frame& reply, const chunk::Digest& digest);

  /// Tries the routes with whole chunks. `done` hears whether one of them has had them stored.
  void offer_to_routes(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
                       ChunkRoute::OnStored done);

  /// Like request(), with `length` bytes of `bytes` from `offset` on as the payload. They are only copied
  /// when a connection is ready for them.
  void upload(net::Frame frame, std::shared_ptr<const std::string> bytes, std::size_t offset,
              std::size_t length, Channel::OnReply on_reply);

  /// Waits until the connections are about to run out of uploads, and a core is free to prepare the next.
  /// Lower ranks go first. The turn lasts as long as the result, so little more is in memory than is on its
  /// way.
  [[nodiscard]] std::shared_ptr<void> await_upload_turn(std::uint64_t rank);

  /// Dials afresh at once, because the path to the server has broken or come back.
  void reconnect();

  /// Dials afresh for each connection that has been stalled for long, or that owes a reply and has been
  /// silent since the link was cut. To be called several times a second.
  void replace_stuck(Instant cut_at = Instant::min());

  /// Fails every request, now and later, with ESHUTDOWN.
  void stop();

 private:
  static constexpr std::size_t kConnections = 8;

  struct Request {
    net::Frame frame;
    std::size_t weight = 0;
    Channel::OnReply on_reply;
    std::shared_ptr<const std::string> source;  ///< Of an upload's payload, which is `weight` bytes long.
    std::size_t offset = 0;
  };
  struct Lane {
    Channel* channel = nullptr;
    std::size_t requests = 0;
    std::size_t load = 0;
    bool broken = false;
    StallWatch watch;
  };

  using Queue = std::deque<std::shared_ptr<Request>>;

  void enqueue(Request request);
  void keep_open(Lane& lane);
  Queue& queue_for(const net::Frame& frame);
  void dispatch();
  void dispatch(Queue& queue, std::span<Lane> lanes);
  void finish(Lane& lane, const std::shared_ptr<Request>& request, Result<net::Frame> reply);

  net::Dial dial_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::array<Lane, kConnections> lanes_;
  Queue reads_;
  Queue uploads_;
  std::multiset<std::uint64_t> awaiting_turn_;
  unsigned free_turns_ = std::max(1U, std::thread::hardware_concurrency());
  std::condition_variable turn_;
  bool stopping_ = false;
  std::size_t routed_upload_bytes_ = 0;
  std::unique_ptr<RouteChain> routes_;
  std::vector<std::jthread> threads_;
};

}  // namespace hither::client
