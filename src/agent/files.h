#pragma once

#include <list>
#include <memory>
#include <mutex>
#include <unordered_map>

#include "agent/file.h"
#include "client/front_cache.h"

namespace hither::agent {

/// The files that are open, and those whose shadows are kept for the next open. Thread-safe.
class Files final : public client::FrontCache {
 public:
  /// `idle_size` bounds the shadows that nobody uses.
  Files(std::string shadow_folder, std::uint64_t idle_size, wire::Bulletin& bulletin)
      : shadow_folder_(std::move(shadow_folder)), most_idle_bytes_(idle_size), bulletin_(bulletin) {}

  std::shared_ptr<File> get(InodeId inode);

  /// Null if it is neither open nor kept.
  std::shared_ptr<File> find(InodeId inode);

  /// File::absorb() on all of them. Returns the first failure.
  Result<void> absorb(client::Core& core, client::Call& call, File::Look look);

  /// After a close.
  void keep_if_worthwhile(const std::shared_ptr<File>& file);
  void stop_keeping(InodeId inode);

  /// For a file that is being read from its start, or null if that is not worth it.
  [[nodiscard]] std::unique_ptr<Shadow> begin_copy(std::uint64_t size) const;

  void expire(std::span<const InodeId> inodes) override;
  void expire_all() override;

 private:
  struct Kept {
    std::shared_ptr<File> file;
    std::uint64_t size = 0;
  };

  std::vector<std::shared_ptr<File>> all();
  void move_out(InodeId inode, std::list<Kept>& into);

  const std::string shadow_folder_;
  const std::uint64_t most_idle_bytes_;
  wire::Bulletin& bulletin_;

  std::mutex mutex_;
  std::unordered_map<InodeId, std::weak_ptr<File>> files_;
  std::size_t prune_at_ = 0;
  std::list<Kept> kept_;  ///< The least recent first.
  std::uint64_t kept_bytes_ = 0;
};

}  // namespace hither::agent
