#include "fs/manifest.h"

#include <algorithm>

namespace hither::fs {

Extent Extent::clipped(std::uint64_t from, std::uint64_t to) const {
  Extent part = *this;
  part.offset = std::max(offset, from);
  part.length = static_cast<std::uint32_t>(std::min(end(), to) - part.offset);
  part.source += part.offset - offset;
  return part;
}

Extent from_message(const proto::Extent& message, std::uint64_t staged_at) {
  const auto digest = chunk::Digest::from_bytes(message.chunk());
  if (!digest) {
    return {.offset = message.offset(), .length = message.length(), .source = staged_at};
  }
  return {.offset = message.offset(),
          .length = message.length(),
          .chunk_length = message.chunk_length(),
          .source = message.chunk_offset(),
          .chunk = *digest};
}

void to_message(const Extent& extent, proto::Extent& message) {
  message.set_offset(extent.offset);
  message.set_length(extent.length);
  message.set_chunk(std::string(extent.chunk.view()));
  message.set_chunk_offset(static_cast<std::uint32_t>(extent.source));
  message.set_chunk_length(extent.chunk_length);
}

void Manifest::insert(const Extent& extent) {
  if (extent.length == 0) {
    return;
  }
  erase(extent.offset, extent.end());
  allocated_ += extent.length;
  const auto inserted = extents_.emplace(extent.offset, extent).first;
  join_with_previous(std::next(inserted));
  join_with_previous(inserted);
}

void Manifest::join_with_previous(Extents::iterator extent) {
  if (extent == extents_.begin() || extent == extents_.end()) {
    return;
  }
  Extent& left = std::prev(extent)->second;
  const Extent& right = extent->second;
  if (!left.staged() && left.end() == right.offset && left.source + left.length == right.source &&
      left.chunk == right.chunk) {
    left.length += right.length;
    extents_.erase(extent);
  }
}

void Manifest::erase(std::uint64_t from, std::uint64_t to) {
  if (from >= to) {
    return;
  }
  for (auto next = first_ending_after(from); next != extents_.end() && next->first < to;) {
    const Extent old = next->second;
    next = extents_.erase(next);
    allocated_ -= old.clipped(from, to).length;
    if (old.offset < from) {
      extents_.emplace_hint(next, old.offset, old.clipped(0, from));
    }
    if (old.end() > to) {
      extents_.emplace_hint(next, to, old.clipped(to, kEndOfFile));
    }
  }
}

std::int64_t Manifest::apply(const proto::Write& write, std::uint64_t staged_at) {
  const std::uint64_t before = allocated_;
  erase(write.hole().begin(), write.hole().end());
  for (const proto::Extent& extent : write.extents()) {
    insert(from_message(extent, staged_at));
  }
  if (write.has_size()) {
    erase(write.size(), kEndOfFile);
  }
  return static_cast<std::int64_t>(allocated_ - before);
}

std::vector<Extent> Manifest::slice(std::uint64_t from, std::uint64_t to) const {
  std::vector<Extent> parts;
  for (auto next = first_ending_after(from); from < to && next != extents_.end() && next->first < to;
       ++next) {
    parts.push_back(next->second.clipped(from, to));
  }
  return parts;
}

std::optional<std::uint64_t> Manifest::next_data(std::uint64_t from) const {
  const auto next = first_ending_after(from);
  return next == extents_.end() ? std::nullopt : std::optional(std::max(from, next->first));
}

std::uint64_t Manifest::next_hole(std::uint64_t from) const {
  for (auto next = first_ending_after(from); next != extents_.end() && next->first <= from; ++next) {
    from = next->second.end();
  }
  return from;
}

Manifest::Extents::const_iterator Manifest::first_ending_after(std::uint64_t offset) const {
  const auto next = extents_.upper_bound(offset);
  return next != extents_.begin() && std::prev(next)->second.end() > offset ? std::prev(next) : next;
}

}  // namespace hither::fs
