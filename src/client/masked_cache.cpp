#include <algorithm>

#include "client/frame_cache.h"

namespace hither::client {
namespace {

class MaskedCache final : public FrameCache {
 public:
  MaskedCache(std::unique_ptr<FrameCache> shared, const chunk::Digest& mask)
      : shared_(std::move(shared)), mask_(mask) {}

  PlainFrame get(const FrameKey& key) override { return shared_->get(masked(key)); }
  bool contains(const FrameKey& key) override { return shared_->contains(masked(key)); }
  void put(const FrameKey& first, std::span<const PlainFrame> frames) override {
    shared_->put(masked(first), frames);
  }
  void put_bytes(const FrameKey& first, std::string_view plain) override {
    shared_->put_bytes(masked(first), plain);
  }
  void erase(const chunk::Digest& digest) override { shared_->erase(masked({digest, 0}).digest); }

 private:
  [[nodiscard]] FrameKey masked(FrameKey key) const {
    std::ranges::transform(key.digest.bytes, mask_.bytes, key.digest.bytes.begin(), std::bit_xor<char>());
    return key;
  }

  std::unique_ptr<FrameCache> shared_;
  chunk::Digest mask_;
};

}  // namespace

std::unique_ptr<FrameCache> make_masked_cache(std::unique_ptr<FrameCache> shared, const chunk::Digest& mask) {
  return std::make_unique<MaskedCache>(std::move(shared), mask);
}

}  // namespace hither::client
