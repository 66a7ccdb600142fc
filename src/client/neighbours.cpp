#include "client/neighbours.h"

#include <algorithm>

namespace hither::client {
namespace {

constexpr std::uint64_t kSmallFile = 1 * kMiB;
constexpr std::uint64_t kLeastBudget = 256 * kKiB;
constexpr std::uint64_t kGreatestBudget = 32 * kMiB;
constexpr std::size_t kEntriesSearched = 8192;
constexpr unsigned kLevelsUp = 2;

/// A miss costs a round trip, in which many small files could have come, so few hits make a guess pay.
constexpr std::uint64_t kGuessesPerHit = 32;

}  // namespace

void Neighbours::note_read(Node& file) {
  used_ += std::exchange(file.prefetched, false) ? 1 : 0;
  file.content_seen = true;
}

std::vector<fs::Extent> Neighbours::guess(NodeCache& nodes, InodeId file, std::uint64_t reach) {
  std::vector<fs::Extent> extents;
  const Node* node = nodes.find(file);
  if (node == nullptr || node->record.size() > kSmallFile) {
    return extents;
  }
  if (guessed_ != 0) {
    budget_ = std::clamp(used_ * kGuessesPerHit >= guessed_ ? budget_ * 2 : budget_ / 2, kLeastBudget,
                         kGreatestBudget);
  }
  guessed_ = used_ = 0;
  std::uint64_t left = std::min(budget_, reach);
  const auto take = [&](InodeId, Node& other, bool) {
    const std::uint64_t size = other.record.allocated();
    if (!other.content_seen && other.has_manifest() && size != 0 && size <= std::min(left, kSmallFile)) {
      other.content_seen = other.prefetched = true;
      std::ranges::copy(other.manifest.slice(), std::back_inserter(extents));
      left -= size;
      ++guessed_;
    }
    return left >= kKiB;
  };
  for (unsigned level = 0; level <= kLevelsUp && node != nullptr && left >= kKiB; ++level) {
    const InodeId directory{node->record.parent()};
    // The root's folders are seldom related to each other.
    if (level > 0 && directory == kRootInode) {
      break;
    }
    nodes.walk(directory, kEntriesSearched, take);
    node = nodes.find(directory);
  }
  return extents;
}

}  // namespace hither::client
