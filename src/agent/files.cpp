#include "agent/files.h"

#include <algorithm>

namespace hither::agent {
namespace {

constexpr std::size_t kMostKept = 128;
constexpr std::size_t kPruneSlack = 256;

/// A smaller file is read in a few requests, which cost less than a shadow does.
constexpr std::uint64_t kSmallestCopied = 1 * kMiB;

}  // namespace

std::shared_ptr<File> Files::get(InodeId inode) {
  const std::scoped_lock lock(mutex_);
  if (files_.size() >= prune_at_) {
    std::erase_if(files_, [](const auto& entry) { return entry.second.expired(); });
    prune_at_ = 2 * files_.size() + kPruneSlack;
  }
  std::weak_ptr<File>& known = files_[inode];
  std::shared_ptr<File> file = known.lock();
  if (!file) {
    known = file = std::make_shared<File>(inode, shadow_folder_, bulletin_);
  }
  return file;
}

std::shared_ptr<File> Files::find(InodeId inode) {
  const std::scoped_lock lock(mutex_);
  const auto known = files_.find(inode);
  return known == files_.end() ? nullptr : known->second.lock();
}

std::vector<std::shared_ptr<File>> Files::all() {
  std::vector<std::shared_ptr<File>> found;
  const std::scoped_lock lock(mutex_);
  for (const auto& [inode, known] : files_) {
    if (std::shared_ptr<File> file = known.lock()) {
      found.push_back(std::move(file));
    }
  }
  return found;
}

Result<void> Files::absorb(client::Core& core, client::Call& call, File::Look look) {
  Result<void> outcome;
  if (bulletin_.unsettled != 0) {
    for (const auto& file : all()) {
      const Result<void> absorbed = file->absorb(core, call, look);
      outcome = outcome ? absorbed : outcome;
    }
  }
  return outcome;
}

void Files::move_out(InodeId inode, std::list<Kept>& into) {
  const auto kept = std::ranges::find(kept_, inode, [](const Kept& next) { return next.file->inode(); });
  if (kept != kept_.end()) {
    kept_bytes_ -= kept->size;
    into.splice(into.end(), kept_, kept);
  }
}

void Files::keep_if_worthwhile(const std::shared_ptr<File>& file) {
  const std::optional<std::uint64_t> size = file->idle_size();
  std::list<Kept> dropped;  // Freeing a large file is slow, so that comes after the lock.
  const std::scoped_lock lock(mutex_);
  move_out(file->inode(), dropped);
  if (size && *size <= most_idle_bytes_) {
    kept_.push_back({.file = file, .size = *size});
    kept_bytes_ += *size;
  }
  while (kept_.size() > kMostKept || kept_bytes_ > most_idle_bytes_) {
    move_out(kept_.front().file->inode(), dropped);
  }
}

void Files::stop_keeping(InodeId inode) {
  std::list<Kept> dropped;
  const std::scoped_lock lock(mutex_);
  move_out(inode, dropped);
}

std::unique_ptr<Shadow> Files::begin_copy(std::uint64_t size) const {
  if (size < kSmallestCopied || size > most_idle_bytes_) {
    return nullptr;
  }
  Result<std::unique_ptr<Shadow>> shadow = Shadow::make(shadow_folder_);
  return shadow && !(*shadow)->is_in_memory() ? *std::move(shadow) : nullptr;
}

void Files::expire(std::span<const InodeId> inodes) {
  for (const InodeId inode : inodes) {
    if (const std::shared_ptr<File> file = find(inode)) {
      file->doubt();
    }
  }
}

void Files::expire_all() {
  for (const auto& file : all()) {
    file->doubt();
  }
}

}  // namespace hither::agent
