#pragma once

#include <memory>
#include <span>

#include "client/chunk_route.h"

namespace hither::client {

/// One read or upload whose items, runs or chunks, are shared out among the members of a proxy group. Its
/// `done` runs when it is destroyed, with whatever has succeeded by then. Threads may work on different items
/// at once.
class ProxyTransfer {
 public:
  using Items = std::span<const std::size_t>;

  static std::shared_ptr<ProxyTransfer> read(std::vector<chunk::FrameRun> runs, ChunkRoute::OnFrames done);
  static std::shared_ptr<ProxyTransfer> upload(const proto::PutChunks& chunks,
                                               std::shared_ptr<const std::string> payload,
                                               ChunkRoute::OnStored done);

  virtual ~ProxyTransfer() = default;

  [[nodiscard]] virtual std::size_t size() const = 0;
  [[nodiscard]] virtual const chunk::Digest& digest(std::size_t item) const = 0;
  [[nodiscard]] virtual net::Frame make_request(Items items) const = 0;

  /// Fails if the member is at fault, so that another is worth asking. What the origin would not do for it is
  /// simply left undone.
  virtual Result<void> accept(Items items, const Result<net::Frame>& reply) = 0;
};

}  // namespace hither::client
