// How an operation is checked against an exported folder, and carried out in it.

#include <fcntl.h>
#include <unistd.h>

#include "fs/rules.h"
#include "fs/time.h"
#include "server/exported/file_changes.h"
#include "server/exported/folder_tree.h"

namespace hither::server {
namespace {

std::vector<FileName> names_in(const proto::Operation& operation) {
  // The getter of a kind that is not set gives zeros.
  std::vector<FileName> names{{InodeId{operation.create().parent()}, operation.create().name()},
                              {InodeId{operation.link().parent()}, operation.link().name()},
                              {InodeId{operation.remove().parent()}, operation.remove().name()},
                              {InodeId{operation.rename().parent()}, operation.rename().name()},
                              {InodeId{operation.rename().new_parent()}, operation.rename().new_name()}};
  std::erase_if(names,
                [](const FileName& one) { return one.directory == kNoInode || !fs::check_name(one.name); });
  return names;
}

bool may_pass(const Error& error, const proto::Operation& operation) {
  switch (error.code) {
    case ENOSPC:
      return !operation.has_set_extended_attribute();  // There it also means that the value is too large.
    case EDQUOT:
    case EIO:
    case EROFS:
    case EMFILE:
    case ENFILE:
    case ENOMEM:
    case EAGAIN:
      return true;
    default:
      return false;
  }
}

proto::Operation building_on_present(proto::Operation operation, Mirror& mirror) {
  const auto present = [&](std::uint64_t inode) {
    const proto::Inode* record = mirror.record(InodeId{inode});
    return record == nullptr ? proto::Generation() : record->generation();
  };
  const auto update = [&](proto::Victim* victim) {
    *victim->mutable_generation() = present(victim->inode());
  };
  if (operation.has_write()) {
    *operation.mutable_write()->mutable_base() = present(operation.write().inode());
  } else if (operation.has_remove()) {
    update(operation.mutable_remove()->mutable_victim());
  } else if (operation.rename().has_victim()) {
    update(operation.mutable_rename()->mutable_victim());
  }
  return operation;
}

}  // namespace

/// Finds what an operation would do, and changes nothing.
class FolderTree::Rehearsal final : public fs::Transaction {
 public:
  struct Naming {
    FileName place;
    std::optional<fs::Child> before;
    std::optional<fs::Child> after;
  };

  explicit Rehearsal(Mirror& mirror) : mirror_(mirror) {}

  Result<const proto::Inode*> read(InodeId inode) override {
    if (const auto found = read_.find(inode); found != read_.end()) {
      return &found->second;
    }
    const proto::Inode* record = mirror_.record(inode);
    if (record == nullptr) {
      return fail(ESTALE);
    }
    return &(read_[inode] = *record);
  }

  Result<std::optional<fs::Child>> find(InodeId directory, std::string_view name) override {
    HITHER_TRY(mirror_.check_listed(directory));
    return found_[{directory, std::string(name)}] = mirror_.child(directory, std::string(name));
  }

  Result<void> read_manifest(const proto::Write& /*write*/) override { return {}; }
  Result<void> begin_changes() override { return {}; }
  proto::Inode& edit(InodeId inode) override { return edited.try_emplace(inode, read_[inode]).first->second; }
  proto::Inode& add(InodeId inode) override { return edited[inode]; }

  void set_entry(InodeId directory, std::string_view name, std::optional<fs::Child> child) override {
    FileName place{directory, std::string(name)};
    const auto before = std::exchange(found_[{directory, place.name}], child);
    namings.push_back({.place = std::move(place), .before = before, .after = child});
  }

  std::int64_t edit_manifest(const proto::Write& /*write*/) override { return 0; }
  void charge(QuotaId /*quota*/, fs::Amount /*amount*/) override {}
  void orphan(InodeId /*inode*/, bool /*open*/) override {}

  [[nodiscard]] bool moves_time_of(InodeId inode) const {
    return !read_.contains(inode) || !fs::is_same(read_.at(inode).modified(), edited.at(inode).modified());
  }

  std::map<InodeId, proto::Inode> edited;
  std::vector<Naming> namings;

 private:
  Mirror& mirror_;
  std::map<InodeId, proto::Inode> read_;
  std::map<std::pair<InodeId, std::string>, std::optional<fs::Child>> found_;
};

void FolderTree::begin_batch(const Terms& terms) {
  terms_ = terms;
  obstacle_.reset();
}

Result<void> FolderTree::apply(SessionId session, const proto::Operation& operation) {
  Result<void> applied = obstacle_ ? fail(*obstacle_) : try_apply(session, operation);
  has_applied_ = applied.has_value();
  if (!applied && may_pass(applied.error(), operation)) {
    obstacle_ = applied.error();
  }
  return applied;
}

/// Brings the mirror up to date with all that the operation names.
Result<FolderTree::Files> FolderTree::look_before(const proto::Operation& operation) {
  constexpr int kMostLooks = 4;
  for (int looks = 1;; ++looks) {
    bool misses_one = false;
    Result<Files> files = look_once(operation, misses_one);
    if (!files || !misses_one || looks == kMostLooks) {
      return files;
    }
    mirror_.catch_up(BootClock::now());  // It may have been moved just now.
  }
}

Result<FolderTree::Files> FolderTree::look_once(const proto::Operation& operation, bool& misses_one) {
  Files files;
  const auto look_at = [&](InodeId id) -> Result<void> {
    Result<Found> found = files.contains(id) ? fail(ESTALE) : mirror_.refresh(id);
    if (!found) {
      misses_one |= !files.contains(id) && files_.find(id) != nullptr;
      return is_absence(found.error()) ? Result<void>() : fail(found.error());
    }
    files[id] = *std::move(found);
    return {};
  };
  for (const FileName& place : names_in(operation)) {
    HITHER_TRY(look_at(place.directory));
    if (const auto directory = files.find(place.directory);
        directory != files.end() && directory->second.type() == S_IFDIR) {
      mirror_.refresh_name(place.directory, directory->second, place.name);
    }
  }
  for (const InodeId id : fs::inodes_changed_by(operation)) {
    HITHER_TRY(look_at(id));
  }
  return files;
}

Result<void> FolderTree::try_apply(SessionId session, const proto::Operation& operation) {
  const InodeId made{operation.create().inode()};
  if (operation.write().shared() || (operation.has_create() && files_.find(made) != nullptr)) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(Files files, look_before(operation));
  Rehearsal rehearsal(mirror_);
  const Result<void> allowed =
      fs::apply(rehearsal, session, terms_.awaited ? building_on_present(operation, mirror_) : operation);
  if (!allowed) {
    return terms_.awaited && allowed.error().code != EACCES ? fail(ESTALE) : allowed;
  }
  if (rehearsal.edited.empty()) {
    return {};
  }
  for (const auto& [id, record] : rehearsal.edited) {
    if (id != made && !files.contains(id)) {
      return fail(ESTALE);
    }
  }
  // Removing files must work when the disk is full.
  if (const Result<void> marked =
          mark(session, operation, false, operation.has_write() ? &files.begin()->second : nullptr);
      !marked && !operation.has_remove()) {
    return marked;
  }
  const Result<void> done = carry_out(operation, rehearsal, files);
  if (done) {
    settle(session, operation, rehearsal, files);
    note_done(session, operation, terms_.awaited);
  } else if (operation.has_write() && may_pass(done.error(), operation)) {
    // A part of it may be there, on which the next try must be able to build.
    const auto& [id, expected] = *rehearsal.edited.begin();
    mirror_.note_change(id, files.at(id), expected, true);
  }
  std::ignore = mark(session, done ? operation : proto::Operation(), true);
  return done;
}

Result<void> FolderTree::carry_out(const proto::Operation& operation, const Rehearsal& rehearsal,
                                   Files& files) {
  const auto file = [&](std::uint64_t inode) -> const Found& { return files.at(InodeId{inode}); };
  switch (operation.kind_case()) {
    case proto::Operation::kCreate: {
      const proto::Create& create = operation.create();
      const InodeId id{create.inode()};
      HITHER_ASSIGN(files[id],
                    make_file(folder_, file(create.parent()), create.name(), rehearsal.edited.at(id)));
      files_.bind(id, files[id]);
      return {};
    }
    case proto::Operation::kLink:
      return link_file(file(operation.link().inode()), file(operation.link().parent()),
                       operation.link().name());
    case proto::Operation::kRemove: {
      const proto::Remove& remove = operation.remove();
      return check_call(unlinkat(file(remove.parent()).descriptor.get(), remove.name().c_str(),
                                 remove.directory() ? AT_REMOVEDIR : 0));
    }
    case proto::Operation::kRename:
      return rename_file(file(operation.rename().parent()), file(operation.rename().new_parent()),
                         operation.rename());
    case proto::Operation::kSetAttributes:
      return set_attributes(file(operation.set_attributes().inode()), operation.set_attributes());
    case proto::Operation::kSetExtendedAttribute:
      return set_extended_attribute(file(operation.set_extended_attribute().inode()),
                                    operation.set_extended_attribute());
    default:
      return write_file(file(operation.write().inode()), operation.write(), *terms_.chunks,
                        terms_.awaited && operation.write().append());
  }
}

void FolderTree::settle(SessionId session, const proto::Operation& operation, const Rehearsal& rehearsal,
                        Files& files) {
  for (const Rehearsal::Naming& naming : rehearsal.namings) {
    if (naming.before) {
      files_.drop_name(naming.before->inode, naming.place);
    }
    if (naming.after) {
      files_.add_name(naming.after->inode, naming.place, S_ISDIR(naming.after->type));
    }
    mirror_.note_name(naming.place, naming.after);
  }
  for (const auto& [id, expected] : rehearsal.edited) {
    Found& file = files.at(id);
    const bool is_new = raw(id) == operation.create().inode();
    // The client's time must not hide a later change by somebody else.
    const bool is_overtaken =
        terms_.awaited && !is_new && fs::is_before(expected.modified(), fs::to_time(file.status.st_mtim));
    if (rehearsal.moves_time_of(id) && !operation.has_set_attributes() && !is_overtaken) {
      proto::SetAttributes times;
      *times.mutable_modified() = expected.modified();
      if (is_new) {
        *times.mutable_accessed() = expected.accessed();
      }
      std::ignore = set_attributes(file, times);  // Only its owner may.
    }
    // After an append that went elsewhere, the client's offsets are wrong, so its replayed writes must
    // conflict.
    proto::Inode left = expected;
    if (const proto::Write& write = operation.write();
        terms_.awaited && write.append() && !write.extents().empty() &&
        std::cmp_not_equal(write.extents(0).offset(), file.status.st_size)) {
      left.mutable_generation()->clear_session();
    }
    mirror_.note_change(id, file, left, operation.has_write());
    touched_.insert(id);
    // A new link or pipe is made durable with its directory.
    if (!is_new || file.type() == S_IFREG || file.type() == S_IFDIR) {
      unsynced_[file.status.st_dev].insert(id);
    }
  }
  const proto::Victim& victim =
      operation.has_remove() ? operation.remove().victim() : operation.rename().victim();
  if (rehearsal.edited.contains(InodeId{victim.inode()}) && !operation.rename().exchange()) {
    settle_victim(session, victim, files.at(InodeId{victim.inode()}));
  }
}

void FolderTree::settle_victim(SessionId session, const proto::Victim& victim, Found& file) {
  const InodeId id{victim.inode()};
  const bool is_orphan = file.status.st_nlink == 0;
  if (is_orphan && victim.open() && !pins_on(id).contains(session)) {
    proto::Pin kept;
    kept.set_inode(raw(id));
    pin(session, kept);
  }
  // Its other names may be unknown.
  if (!pins_on(id).empty() || (victim.open() && !is_orphan)) {
    files_.hold(id, std::move(file.descriptor));
  } else if (is_orphan) {
    remove(id);
  }
}

Result<void> FolderTree::copy(InodeId from, InodeId to) {
  HITHER_ASSIGN(const Found source, mirror_.refresh(from));
  HITHER_ASSIGN(Found target, mirror_.refresh(to));
  const proto::Inode before = *mirror_.record(to);
  const Result<void> copied = copy_content(source, target);
  mirror_.note_change(to, target, before, true);
  return copied;
}

}  // namespace hither::server
