#pragma once

#include <map>
#include <vector>

#include "fs/names.h"
#include "fs/transaction.h"
#include "server/exported/folder.h"

/// Reads what clients are told of an exported file.
namespace hither::server {

/// The server's own user and group stand for whoever mounts.
std::uint64_t stored_user(uid_t user);
std::uint64_t stored_group(gid_t group);
uid_t local_user(std::uint64_t stored);
gid_t local_group(std::uint64_t stored);

/// All that the file itself says, but for its holes.
proto::Inode inspect(const Found& file);

/// The parts of a regular file that are not holes, in order. There may be holes in them too.
std::vector<std::pair<std::uint64_t, std::uint64_t>> data_ranges_of(const Found& file, std::uint64_t size);

/// A directory's names, in the order of their cookies.
class EntryList {
 public:
  /// A child has no inode number until somebody needs one.
  using Entries = std::map<std::pair<fs::Cookie, std::string>, fs::Child>;

  static Result<EntryList> read(const Found& directory);

  [[nodiscard]] std::optional<fs::Child> find(const std::string& name) const;
  void set(const std::string& name, std::optional<fs::Child> child);

  [[nodiscard]] const Entries& entries() const { return entries_; }
  [[nodiscard]] std::uint32_t directories() const { return directories_; }

 private:
  Entries entries_;
  std::uint32_t directories_ = 0;
};

}  // namespace hither::server
