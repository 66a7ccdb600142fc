#include "server/chunked/chunk_notes.h"

#include "chunk/digest.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostNotes = 131072;
constexpr auto kLongestExpectation = std::chrono::hours(6);

}  // namespace

void ChunkNotes::expect(const proto::Digests& asked, const std::string& client, Instant now) {
  const std::scoped_lock lock(mutex_);
  for (const std::string& digest : asked.digests()) {
    if (expected_.size() < kMostNotes && chunk::Digest::from_bytes(digest)) {
      expected_[digest] = {.client = client, .since = now};
    }
  }
}

void ChunkNotes::expect_no_more(std::string_view digest) {
  const std::scoped_lock lock(mutex_);
  if (const auto found = expected_.find(digest); found != expected_.end()) {
    expected_.erase(found);
  }
}

void ChunkNotes::expect_only_from(const std::set<std::string>& clients, Instant now) {
  const std::scoped_lock lock(mutex_);
  std::erase_if(expected_, [&](const auto& one) {
    return !clients.contains(one.second.client) || one.second.since + kLongestExpectation < now;
  });
}

bool ChunkNotes::is_expected(std::string_view digest) {
  const std::scoped_lock lock(mutex_);
  return expected_.contains(digest);
}

void ChunkNotes::note_damage(Damage damage) {
  const std::scoped_lock lock(mutex_);
  if (damaged_.size() >= kMostNotes) {
    damaged_.clear();  // The index has them by now.
  }
  if (std::exchange(damaged_[damage.digest], damage.object) != damage.object &&
      untaken_.size() < kMostNotes) {
    untaken_.push_back(std::move(damage));
  }
}

void ChunkNotes::forget_damage(std::string_view digest) {
  const std::scoped_lock lock(mutex_);
  if (const auto found = damaged_.find(digest); found != damaged_.end()) {
    damaged_.erase(found);
  }
}

std::vector<ChunkNotes::Damage> ChunkNotes::take_damage() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(untaken_, {});
}

bool ChunkNotes::is_sound(std::string_view digest, const proto::ChunkLocation& location) {
  const std::scoped_lock lock(mutex_);
  const auto found = damaged_.find(digest);
  return !location.damaged() && (found == damaged_.end() || found->second != location.object());
}

}  // namespace hither::server
