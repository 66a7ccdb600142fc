#pragma once

#include <map>
#include <optional>
#include <string>
#include <unordered_set>
#include <vector>

#include "fs/names.h"
#include "fs/transaction.h"
#include "proto/wire.pb.h"
#include "server/sessions/records.h"

namespace hither::server {

/// A volume's files as sessions see them, whatever holds them, and the pins on them. Not thread-safe.
class LeasedTree {
 public:
  using Pins = std::map<SessionId, proto::Pin>;

  struct Name {
    InodeId directory{};
    std::string name;
  };

  explicit LeasedTree(Records& records) : records_(records) {}
  LeasedTree(const LeasedTree&) = delete;
  LeasedTree& operator=(const LeasedTree&) = delete;
  virtual ~LeasedTree() = default;

  /// As fs::apply().
  virtual Result<void> apply(SessionId session, const proto::Operation& operation) = 0;

  /// Null if there is none. Lasts at least until the tree is next changed or trimmed.
  virtual const proto::Inode* inode(InodeId id) = 0;

  /// Says what inode() is about to be asked for.
  virtual void load(std::vector<InodeId> ids) = 0;
  void load_entries(const proto::Page& page);

  virtual std::optional<proto::Entry> entry(InodeId directory, std::string_view name) = 0;
  std::optional<fs::Child> child(InodeId directory, std::string_view name);

  /// About `limit` entries, from the cookie `from` on.
  virtual proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit) = 0;

  /// Puts up to `limit` extents, from the offset `from` on, into a lease's manifest.
  virtual void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit,
                                 proto::Lease& lease) = 0;

  /// For people: by the names that the inode and its directories were last given. Empty for the root.
  virtual std::string path_of(InodeId id) = 0;

  /// The same in plain bytes, and with nothing for a directory that is gone.
  virtual std::string raw_path_of(InodeId id);

  /// Whether a directory can move with nobody noticing.
  [[nodiscard]] virtual bool changes_unseen() const { return false; }

  /// All that are known, of a file with this record.
  virtual std::vector<Name> names_of(InodeId /*file*/, const proto::Inode& record) {
    return {{InodeId{record.parent()}, record.name()}};
  }

  virtual Pins pins_on(InodeId id);
  std::vector<InodeId> pinned_by(SessionId session);
  std::vector<std::pair<InodeId, SessionId>> all_pins();

  /// True if it changes the session's locks.
  virtual bool pin(SessionId session, const proto::Pin& pin);

  /// Lets the inode go if it has no name and this was its last pin.
  virtual void unpin(SessionId session, InodeId id) = 0;

 protected:
  /// For a view of another.
  explicit LeasedTree(LeasedTree* whole) : records_(whole->records_) {}

  /// Before any other use of pins, and after the records have been rolled back.
  void load_pins();

  /// False if there was none.
  bool erase_pin(SessionId session, InodeId id);

  Records& records_;

 private:
  std::unordered_set<InodeId> maybe_pinned_;  // Spares most inodes a scan.
};

}  // namespace hither::server
