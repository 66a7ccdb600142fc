#pragma once

#include <unordered_map>
#include <unordered_set>

#include "base/ids.h"
#include "proto/export.pb.h"
#include "server/exported/folder.h"
#include "server/sessions/records.h"

namespace hither::server {

/// A name in a directory of an export.
struct FileName {
  InodeId directory{};
  std::string name;
};

/// Which file each inode number stands for, and where it was last seen. It is stored, since clients' journals
/// and open files outlast the server. Not thread-safe.
class FileTable {
 public:
  struct Located {
    Found file;
    FileName place;  ///< In no directory for the root, and for a file that is only held.
  };

  /// Takes numbers from `volume`, which the caller stores.
  FileTable(const Folder& folder, Records& records, proto::Volume& volume)
      : folder_(folder), records_(records), volume_(volume) {}

  /// Null if there is none. Lasts until trim().
  const proto::ExportedFile* find(InodeId id);
  proto::ExportedFile& edit(InodeId id);

  /// kNoInode for a file that has none.
  InodeId number_of(const Found& file);
  Result<InodeId> take_number();

  /// From now on the number stands for this file.
  void bind(InodeId id, const Found& file);
  void erase(InodeId id);

  /// A directory has only one.
  void add_name(InodeId id, const FileName& place, bool is_directory);
  void drop_name(InodeId id, const FileName& place);

  /// ESTALE if no name that the file was seen under still leads to it.
  Result<Located> locate(InodeId id);
  std::string path_of(InodeId id);

  /// Empty for the root, and if it is not known.
  std::string raw_path_of(InodeId id);

  /// Keeps a file in reach that is about to lose a name, until it is erased or trimmed.
  void hold(InodeId id, Descriptor file) { held_[id] = std::move(file); }
  [[nodiscard]] bool holds(InodeId id) const { return held_.contains(id); }

  /// Moves what has changed since the last mark into this one, and back after a crash.
  void fill(proto::TrailMark& mark);
  void restore(const proto::TrailMark& mark);

  /// Puts all changes into the records. False if there were none.
  bool write_out();

  /// After write_out(). Frees the memory, and lets go of the held files that are not among `needed`.
  void trim(const std::unordered_set<InodeId>& needed);

 private:
  proto::ExportedFile& row(InodeId id);
  void set_identity(InodeId id, const std::string& identity);

  /// From the root down. False if the way there is not known.
  bool names_down_to(const proto::ExportedFile::Name& last, std::vector<std::string_view>& names);

  const Folder& folder_;
  Records& records_;
  proto::Volume& volume_;
  std::unordered_map<InodeId, proto::ExportedFile> rows_;
  std::unordered_map<InodeId, Descriptor> held_;
  std::unordered_set<InodeId> unwritten_;
  std::unordered_set<InodeId> unmarked_;
};

}  // namespace hither::server
