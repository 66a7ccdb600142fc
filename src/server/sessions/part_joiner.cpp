#include "server/sessions/part_joiner.h"

#include <algorithm>

#include "net/frame.h"

namespace hither::server {
namespace {

constexpr auto kStaleAfter = std::chrono::minutes(5);

/// Of every part but the last, so that their number is bounded too.
constexpr std::size_t kLeastPart = 64 * kKiB;
constexpr std::size_t kMaximumUploads = 1024;

}  // namespace

Result<std::optional<std::string>> PartJoiner::add(const std::string& client, const proto::PutChunks& request,
                                                   std::string part, Instant now) {
  std::uint64_t total = 0;
  for (const proto::CarriedChunk& chunk : request.chunks()) {
    total += chunk.stored_length();
  }
  const std::uint64_t end = request.part().offset() + part.size();
  if (total > net::kMaximumFrameSize || end > total || (end < total && part.size() < kLeastPart)) {
    return fail(EPROTO, "a part does not fit its upload");
  }

  std::unique_lock lock(mutex_);
  const auto upload = uploads_.try_emplace({client, request.part().upload()}).first;
  if (const auto [place, is_new] = upload->second.parts.try_emplace(request.part().offset()); is_new) {
    upload->second.bytes += part.size();
    bytes_ += part.size();
    place->second = std::move(part);
  }
  upload->second.last_part = now;
  if (upload->second.bytes < total) {
    while (bytes_ > most_bytes_ || uploads_.size() > kMaximumUploads) {
      take(std::ranges::min_element(uploads_, {}, [](const auto& one) { return one.second.last_part; }));
    }
    return std::nullopt;
  }
  const Upload complete = take(upload);
  lock.unlock();

  std::string whole;
  whole.reserve(complete.bytes);
  for (const auto& [offset, bytes] : complete.parts) {
    if (offset != whole.size()) {
      return fail(EPROTO, "the parts of an upload overlap");
    }
    whole += bytes;
  }
  return whole;
}

void PartJoiner::forget_stale(Instant now) {
  const std::scoped_lock lock(mutex_);
  for (auto next = uploads_.begin(); next != uploads_.end();) {
    if (const auto upload = next++; upload->second.last_part + kStaleAfter < now) {
      take(upload);
    }
  }
}

PartJoiner::Upload PartJoiner::take(Uploads::iterator upload) {
  bytes_ -= upload->second.bytes;
  return std::move(uploads_.extract(upload).mapped());
}

}  // namespace hither::server
