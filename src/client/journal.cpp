#include "client/journal.h"

#include <algorithm>
#include <deque>
#include <utility>
#include <vector>

#include "base/log.h"
#include "client/journal_folder.h"
#include "client/journal_segment.h"

namespace hither::client {
namespace {

using Segment = std::shared_ptr<JournalSegment>;

class FileJournal final : public Journal {
 public:
  FileJournal(std::shared_ptr<JournalFolder> folder, bool writable)
      : folder_(std::move(folder)), writable_(writable), end_(folder_->original_start()) {}

  /// The log is the chain of segments in which each starts where the whole records of the last one end.
  Result<void> replay(const Visitor& visit) {
    HITHER_ASSIGN(const auto positions, folder_->list_segments());
    std::vector<Segment> found;
    for (const std::uint64_t position : positions) {  // First of all, so that a refusal visits nothing.
      HITHER_ASSIGN(Segment segment, JournalSegment::open(folder_->segment_path(position), position));
      if (position >= end_) {
        found.push_back(std::move(segment));
      }
    }
    std::uint64_t torn_bytes = 0;
    for (const Segment& segment : found) {
      if (segment->start() == end_) {
        HITHER_TRY(segment->replay(visit));
      }
      if (segment->end() > segment->start()) {
        end_ = segment->end();
        segments_.push_back(segment);
      }
      torn_bytes += segment->torn_bytes();
    }
    if (torn_bytes > 0) {
      log::warn("the journal {} has {} bytes that are torn or follow a tear, and cannot be replayed",
                folder_->path(), torn_bytes);
    }
    return {};
  }

  Result<std::uint64_t> append(std::string_view record, std::string_view data) override {
    HITHER_CHECK(writable_);
    Segment segment = segments_.empty() ? nullptr : segments_.back();
    const bool fresh = !segment || segment->sealed();
    if (fresh) {
      HITHER_ASSIGN(segment, JournalSegment::create(folder_->segment_path(end_), end_));
    }
    HITHER_ASSIGN(const std::uint64_t position, segment->append(record, data));
    end_ = segment->end();
    if (fresh) {
      segments_.push_back(std::move(segment));
    }
    return position;
  }

  [[nodiscard]] Place locate(std::uint64_t position) const override {
    const auto after = std::ranges::lower_bound(segments_, position, {}, &JournalSegment::start);
    HITHER_CHECK(after != segments_.begin() && position <= end_);
    const Segment& segment = *std::prev(after);
    return {.file = segment->file(), .offset = position - segment->start()};
  }

  [[nodiscard]] std::uint64_t end() const override { return end_; }

  std::function<void()> discard_before(std::uint64_t position) override {
    std::vector<Segment> discarded;
    while (!segments_.empty() && segments_.front()->sealed() &&
           segments_.front()->last_data_position() < position) {
      discarded.push_back(std::move(segments_.front()));
      segments_.pop_front();
    }
    if (discarded.empty()) {
      return {};
    }
    return [folder = folder_, start = start(), discarded = std::move(discarded)]() mutable {
      if (const auto done = folder->discard_before(start); !done) {
        log::warn("cannot trim the journal, so it keeps its space for now: {}", done.error().describe());
      }
      discarded.clear();  // The last close frees the blocks, which is slow too.
    };
  }

  std::function<Result<void>()> prepare_sync() override {
    std::vector<std::pair<Segment, std::uint64_t>> unsynced;
    for (const Segment& segment : segments_) {
      if (!segment->synced()) {
        unsynced.emplace_back(segment, segment->end());
      }
    }
    const std::uint64_t newest = segments_.empty() ? 0 : segments_.back()->start();
    return [folder = folder_, start = start(), newest, unsynced = std::move(unsynced)]() -> Result<void> {
      for (const auto& [segment, end] : unsynced) {
        HITHER_TRY(segment->sync(end));
      }
      // Discarded segments are not synced, so the start must be past them even if their task has not run.
      return folder->sync(start, newest);
    };
  }

  Result<void> remove() override {
    writable_ = false;
    segments_.clear();
    return folder_->remove();
  }

 private:
  [[nodiscard]] std::uint64_t start() const { return segments_.empty() ? end_ : segments_.front()->start(); }

  std::shared_ptr<JournalFolder> folder_;
  bool writable_;
  std::uint64_t end_;
  std::deque<Segment> segments_;  ///< Each holds at least one record.
};

}  // namespace

Result<std::unique_ptr<Journal>> Journal::create(const std::string& folder) {
  HITHER_ASSIGN(auto locked, JournalFolder::create(folder));
  return std::make_unique<FileJournal>(std::move(locked), true);
}

Result<std::unique_ptr<Journal>> Journal::adopt(const std::string& folder, const Visitor& visit) {
  HITHER_ASSIGN(auto locked, JournalFolder::adopt(folder));
  auto journal = std::make_unique<FileJournal>(std::move(locked), false);
  HITHER_TRY(journal->replay(visit));
  return journal;
}

}  // namespace hither::client
