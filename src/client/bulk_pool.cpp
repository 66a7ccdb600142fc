#include "client/bulk_pool.h"

#include <algorithm>

#include "client/route_chain.h"
#include "proto/wire.pb.h"

namespace hither::client {
namespace {

constexpr auto kRedialDelay = std::chrono::seconds(2);

/// Beyond this a connection has enough to keep it busy, and requests wait for whichever is free first.
constexpr std::size_t kEnoughLoad = 2 * kMiB;

/// These keep the connections busy while the next chunk is prepared.
constexpr std::size_t kEnoughQueuedUploads = 4;

/// The same for routes, which hold each upload until the server has answered for it.
constexpr std::size_t kEnoughRoutedBytes = 48 * kMiB;

}  // namespace

BulkPool::BulkPool(net::Dial dial, const std::vector<MakeRoute>& routes) : dial_(std::move(dial)) {
  routes_ = std::make_unique<RouteChain>(
      routes, [this](net::Frame frame, std::size_t weight, Channel::OnReply on_reply) {
        enqueue({.frame = std::move(frame), .weight = weight, .on_reply = std::move(on_reply)});
      });
  for (Lane& lane : lanes_) {
    threads_.emplace_back([this, &lane] { keep_open(lane); });
  }
}

BulkPool::~BulkPool() { stop(); }

void BulkPool::request(net::Frame frame, std::size_t weight, Channel::OnReply on_reply) {
  if (frame.verb == proto::VERB_GET_CHUNKS && routes_->is_open()) {
    routes_->get(std::move(frame), weight, std::move(on_reply));
  } else {
    enqueue({.frame = std::move(frame), .weight = weight, .on_reply = std::move(on_reply)});
  }
}

bool BulkPool::distrust(const net::Frame& reply, const chunk::Digest& digest) {
  return routes_->distrust(reply, digest);
}

void BulkPool::offer_to_routes(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
                               ChunkRoute::OnStored done) {
  if (!routes_->is_open()) {
    done(false);
    return;
  }
  const std::size_t size = payload->size();
  {
    const std::scoped_lock lock(mutex_);
    routed_upload_bytes_ += size;
  }
  routes_->put(chunks, std::move(payload), [this, size, done = std::move(done)](bool stored) {
    done(stored);
    const std::scoped_lock lock(mutex_);
    routed_upload_bytes_ -= size;
    turn_.notify_all();
  });
}

void BulkPool::upload(net::Frame frame, std::shared_ptr<const std::string> bytes, std::size_t offset,
                      std::size_t length, Channel::OnReply on_reply) {
  enqueue({.frame = std::move(frame),
           .weight = length,
           .on_reply = std::move(on_reply),
           .source = std::move(bytes),
           .offset = offset});
}

void BulkPool::enqueue(Request request) {
  std::unique_lock lock(mutex_);
  if (stopping_) {
    lock.unlock();
    request.on_reply(fail(ESHUTDOWN));
    return;
  }
  Queue& queue = queue_for(request.frame);
  queue.push_back(std::make_shared<Request>(std::move(request)));
  dispatch();
}

std::shared_ptr<void> BulkPool::await_upload_turn(std::uint64_t rank) {
  std::unique_lock lock(mutex_);
  const auto place = awaiting_turn_.insert(rank);
  turn_.wait(lock, [&] {
    return place == awaiting_turn_.begin() && free_turns_ > 0 && uploads_.size() < kEnoughQueuedUploads &&
           routed_upload_bytes_ < kEnoughRoutedBytes;
  });
  awaiting_turn_.erase(place);
  --free_turns_;
  turn_.notify_all();
  return {nullptr, [this](void*) {
            const std::scoped_lock again(mutex_);
            ++free_turns_;
            turn_.notify_all();
          }};
}

void BulkPool::reconnect() {
  const std::scoped_lock lock(mutex_);
  for (Lane& lane : lanes_) {
    lane.broken = true;
  }
  changed_.notify_all();
}

void BulkPool::replace_stuck(Instant cut_at) {
  const std::scoped_lock lock(mutex_);
  for (Lane& lane : lanes_) {
    if (lane.channel == nullptr || lane.requests == 0) {
      lane.watch = {};
    } else if (net::Connection& link = lane.channel->connection();
               lane.watch.is_stuck(link) || is_silent(link, cut_at)) {
      lane.broken = true;
      changed_.notify_all();
    }
  }
}

void BulkPool::stop() {
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_all();
  threads_.clear();
  std::unique_lock lock(mutex_);
  Queue unsent = std::exchange(reads_, {});
  std::ranges::move(std::exchange(uploads_, {}), std::back_inserter(unsent));
  turn_.notify_all();
  lock.unlock();
  for (const auto& request : unsent) {
    request->on_reply(fail(ESHUTDOWN));
  }
  routes_->stop();
}

void BulkPool::keep_open(Lane& lane) {
  const auto on_close = [this, &lane](const Error&) {
    const std::scoped_lock lock(mutex_);
    lane.broken = true;
    changed_.notify_all();
  };
  std::unique_lock lock(mutex_);
  const auto over = [&] { return stopping_ || lane.broken; };
  while (!stopping_) {
    lane.broken = false;
    lock.unlock();
    auto connection = dial_();
    auto channel =
        connection ? std::make_unique<Channel>(*connection, Channel::Events{.on_close = on_close}) : nullptr;
    const bool greeted = channel && channel->greet();
    lock.lock();
    if (greeted) {
      lane.channel = channel.get();
      dispatch();
      changed_.wait(lock, over);
      lane.channel = nullptr;
    }
    lock.unlock();
    channel.reset();
    lock.lock();
    if (!greeted) {
      lane.broken &= !connection.has_value();
      changed_.wait_for(lock, kRedialDelay, over);
    }
  }
}

BulkPool::Queue& BulkPool::queue_for(const net::Frame& frame) {
  return frame.verb == proto::VERB_PUT_CHUNKS ? uploads_ : reads_;
}

void BulkPool::dispatch() {
  dispatch(reads_, lanes_);
  // One connection stays clear of uploads, so that a read never waits for a slow uplink to drain.
  dispatch(uploads_, std::span(lanes_).subspan(1));
  if (uploads_.size() < kEnoughQueuedUploads) {
    turn_.notify_all();
  }
}

void BulkPool::dispatch(Queue& queue, std::span<Lane> lanes) {
  while (!queue.empty()) {
    const auto load = [](const Lane& lane) {
      return lane.channel == nullptr || lane.broken ? kEnoughLoad : lane.load;
    };
    Lane& lane = *std::ranges::min_element(lanes, {}, load);
    if (load(lane) >= kEnoughLoad) {
      return;
    }
    const std::shared_ptr<Request> request = queue.front();
    net::Frame frame = request->frame;
    if (request->source) {
      frame.payload.assign(*request->source, request->offset, request->weight);
    }
    if (lane.channel->request(std::move(frame), [this, &lane, request](Result<net::Frame> reply) {
          finish(lane, request, std::move(reply));
        })) {
      ++lane.requests;
      lane.load += request->weight;
      queue.pop_front();
    } else {
      lane.broken = true;
    }
  }
}

void BulkPool::finish(Lane& lane, const std::shared_ptr<Request>& request, Result<net::Frame> reply) {
  const bool lost = !reply && reply.error().code == kDisconnected;
  {
    const std::scoped_lock lock(mutex_);
    --lane.requests;
    lane.load -= request->weight;
    if (lost) {
      queue_for(request->frame).push_front(request);
    }
    dispatch();
  }
  if (!lost) {
    request->on_reply(std::move(reply));
  }
}

}  // namespace hither::client
