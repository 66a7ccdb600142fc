// The tree's manifests, span by span, and their references to chunks.

#include <algorithm>

#include "server/chunked/tree.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr auto kKeep = Records::Past::kKeep;

std::vector<std::string> only_in(const std::vector<std::string>& these,
                                 const std::vector<std::string>& others) {
  std::vector<std::string> difference;
  std::ranges::set_difference(these, others, std::back_inserter(difference));
  return difference;
}

}  // namespace

std::vector<std::string> chunks_in(const proto::Span& span) {
  std::vector<std::string_view> digests;
  for (const proto::Extent& extent : span.extents()) {
    digests.emplace_back(extent.chunk());
  }
  std::ranges::sort(digests);
  return {digests.begin(), std::ranges::unique(digests).begin()};
}

void Tree::describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease,
                             kv::Version at) {
  constexpr std::size_t kSpansInScan = 4;
  lease.clear_extents();
  lease.mutable_manifest()->set_begin(from);
  lease.mutable_manifest()->set_end(fs::kEndOfFile);
  const proto::Inode* record = records_.prefetches() && at == kv::kLatest ? peek(file) : nullptr;
  const bool has_one_span = record != nullptr && record->size() <= kSpanSize && from < kSpanSize;
  const std::string end = has_one_span ? keys::span(file, 0) + '\0' : keys::span(file, fs::kEndOfFile);
  for (std::uint64_t next = from / kSpanSize;;) {
    const std::vector<kv::Row> rows = records_.scan(keys::span(file, next), end, kSpansInScan, at);
    for (const kv::Row& row : rows) {
      auto span = records_.parse<proto::Span>(row.bytes);
      for (proto::Extent& extent : *span.mutable_extents()) {
        if (std::cmp_equal(lease.extents_size(), limit)) {
          lease.mutable_manifest()->set_end(extent.offset());
          return;
        }
        if (extent.offset() + extent.length() > from) {
          *lease.add_extents() = std::move(extent);
        }
      }
    }
    if (rows.size() < kSpansInScan) {
      return;
    }
    next = keys::number_in(rows.back().key, 1) + 1;
  }
}

std::vector<Crumbs> Tree::crumbs_in(const SpanId& span) {
  load_span(span.first, span.second * kSpanSize);
  return find_crumbs(manifest_.slice());
}

void Tree::replace_crumbs(InodeId file, const Recut& recut) {
  load_span(file, recut.replacements.front().after.offset);
  for (const auto& [before, after] : recut.replacements) {
    // Unless they have been written over meanwhile.
    if (manifest_.slice(after.offset, after.end()) == before && index_.has_sound(after.chunk.view())) {
      manifest_.insert(after);
    }
  }
  write_spans(file);
}

void Tree::load_span(InodeId file, std::uint64_t offset) {
  manifest_ = {};
  spans_.clear();
  read_spans(file, offset, offset + 1);
}

void Tree::read_spans(InodeId file, std::uint64_t from, std::uint64_t to) {
  if (from >= to) {
    return;
  }
  const std::uint64_t last = (to - 1) / kSpanSize;
  const std::string end = records_.prefetches() ? keys::span(file, last) + '\0' : keys::span(file, last + 1);
  for (const kv::Row& row : records_.scan(keys::span(file, from / kSpanSize), end)) {
    if (const auto [named, is_new] = spans_.try_emplace(keys::number_in(row.key, 1)); is_new) {
      const auto span = records_.parse<proto::Span>(row.bytes);
      named->second = chunks_in(span);
      for (const proto::Extent& extent : span.extents()) {
        manifest_.insert(fs::from_message(extent));
      }
    }
  }
}

Result<void> Tree::read_manifest(const proto::Write& write) {
  const InodeId file{write.inode()};
  HITHER_ASSIGN(const proto::Inode* record, read(file));
  const std::uint64_t stored_end = record->allocated() == 0 ? 0 : record->size();
  manifest_ = {};
  spans_.clear();
  read_spans(file, write.hole().begin(), std::min(write.hole().end(), stored_end));
  if (write.has_size()) {
    read_spans(file, write.size(), stored_end);
  }
  for (const proto::Extent& extent : write.extents()) {
    for (std::uint64_t span = extent.offset() / kSpanSize;
         span * kSpanSize < extent.offset() + extent.length(); ++span) {
      if (!spans_.contains(span)) {
        read_spans(file, span * kSpanSize, std::min((span + 1) * kSpanSize, stored_end));
        spans_.try_emplace(span);
      }
    }
  }
  return {};
}

std::int64_t Tree::edit_manifest(const proto::Write& write) {
  const std::int64_t growth = manifest_.apply(write);
  write_spans(InodeId{write.inode()});
  return growth;
}

void Tree::write_spans(InodeId file) {
  for (const auto& [index, named_before] : spans_) {
    proto::Span span;
    const std::vector<fs::Extent> extents = manifest_.slice(index * kSpanSize, (index + 1) * kSpanSize);
    if (!find_crumbs(extents).empty()) {
      crumbled_.emplace(file, index);
    }
    for (const fs::Extent& extent : extents) {
      fs::to_message(extent, *span.add_extents());
    }
    const std::vector<std::string> named = chunks_in(span);
    for (const std::string& digest : only_in(named, named_before)) {
      index_.reference(digest);
    }
    for (const std::string& digest : only_in(named_before, named)) {
      index_.release(digest, records_.next_version());
    }
    if (span.extents().empty()) {
      records_.erase(keys::span(file, index), kKeep);
    } else {
      records_.put(keys::span(file, index), span, kKeep);
    }
  }
}

}  // namespace hither::server
