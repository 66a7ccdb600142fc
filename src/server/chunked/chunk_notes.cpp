#include "server/chunked/chunk_notes.h"

#include "base/bytes.h"
#include "chunk/digest.h"
#include "metrics/server_figures.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostNotes = 131072;
constexpr auto kLongestExpectation = std::chrono::hours(6);
constexpr auto kBriefExpectation = std::chrono::seconds(5);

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

void ChunkNotes::expect_briefly_with(std::string_view digest, Instant now) {
  const std::scoped_lock lock(mutex_);
  const auto found = expected_.find(digest);
  if (found == expected_.end()) {
    return;
  }
  const Expectation refused = found->second;
  for (auto& [name, one] : expected_) {
    if (one.since == refused.since && one.client == refused.client) {
      one.since = std::min<Instant>(one.since, now - kLongestExpectation + kBriefExpectation);
    }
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

void ChunkNotes::Verdict::apply_to(proto::ChunkLocation& location) const {
  if (location.object() != object) {
    return;
  }
  switch (kind) {
    case Kind::kVerified:
      location.clear_damaged();
      location.clear_unverified();
      location.clear_uploader();
      break;
    case Kind::kDamaged:
      location.set_damaged(true);
      break;
    case Kind::kDisputed:
      location.set_disputed(true);
      break;
  }
}

void ChunkNotes::note(Verdict verdict) {
  const std::scoped_lock lock(mutex_);
  if (verdicts_.size() >= kMostNotes) {
    verdicts_.clear();  // The index has them by now.
  }
  const Verdict earlier = std::exchange(verdicts_[verdict.digest], verdict);
  if ((earlier.object != verdict.object || earlier.kind != verdict.kind) && untaken_.size() < kMostNotes) {
    if (verdict.kind != Verdict::Kind::kVerified) {
      report_damage(verdict.digest, verdict.object);
    }
    untaken_.push_back(std::move(verdict));
  }
}

void ChunkNotes::report_damage(std::string_view digest, std::string_view object) const {
  audit_.record("damage.found", {{"chunk", to_hex(digest)}, {"object", object}});
  metrics::server().damaged_chunks.add();
}

void ChunkNotes::forget_verdict(std::string_view digest) {
  const std::scoped_lock lock(mutex_);
  if (const auto found = verdicts_.find(digest); found != verdicts_.end()) {
    verdicts_.erase(found);
  }
}

std::vector<ChunkNotes::Verdict> ChunkNotes::take_verdicts() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(untaken_, {});
}

void ChunkNotes::note_mended(std::string_view digest) {
  const std::scoped_lock lock(mutex_);
  if (mended_.size() < kMostNotes) {
    mended_.emplace_back(digest);
  }
}

std::vector<std::string> ChunkNotes::take_mended() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(mended_, {});
}

proto::ChunkLocation ChunkNotes::amended(std::string_view digest, proto::ChunkLocation location) {
  const std::scoped_lock lock(mutex_);
  if (const auto found = verdicts_.find(digest); found != verdicts_.end()) {
    found->second.apply_to(location);
  }
  return location;
}

bool ChunkNotes::is_sound(std::string_view digest, const proto::ChunkLocation& location) {
  const proto::ChunkLocation known = amended(digest, location);
  return !known.damaged() && !known.unverified() && !known.disputed();
}

}  // namespace hither::server
