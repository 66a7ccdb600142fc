#pragma once

#include <atomic>
#include <mutex>

#include "client/channel.h"
#include "client/chunk_route.h"
#include "client/lru.h"

namespace hither::client {

/// A BulkPool's routes, tried in order. Thread-safe, and only stop() blocks.
class RouteChain {
 public:
  RouteChain(const std::vector<MakeRoute>& routes, AskServer ask_server);

  [[nodiscard]] bool is_open() const;

  /// Answers a request of VERB_GET_CHUNKS. The server is asked for the runs that no route has brought.
  void get(net::Frame request, std::size_t weight, Channel::OnReply on_reply);

  void put(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
           ChunkRoute::OnStored done, std::size_t first_route = 0);

  /// As BulkPool::distrust().
  [[nodiscard]] bool distrust(const net::Frame& reply, const chunk::Digest& digest);

  void stop();

 private:
  struct Read;

  void advance(const std::shared_ptr<Read>& read, std::size_t first_route);
  void ask_for_rest(const std::shared_ptr<Read>& read);
  [[nodiscard]] std::size_t first_open(std::size_t from) const;
  [[nodiscard]] bool is_distrusted(const chunk::Digest& digest);

  AskServer ask_server_;
  std::vector<std::unique_ptr<ChunkRoute>> routes_;
  std::atomic<bool> stopped_ = false;

  std::mutex mutex_;
  Lru<chunk::Digest, bool> distrusted_;
};

}  // namespace hither::client
