// How far each session's batches have come in an exported folder. A batch can stop halfway, when the disk
// fills or the server is killed, and its client then sends all of it again.

#include <algorithm>

#include "fs/rules.h"
#include "server/exported/folder_tree.h"
#include "server/sessions/keys.h"

namespace hither::server {

Result<void> FolderTree::mark(SessionId session, const proto::Operation& operation, bool done,
                              std::uint64_t size_after) {
  proto::TrailMark mark;
  mark.set_store_version(records_.version());
  mark.set_session(raw(session));
  *mark.mutable_operation() = operation;
  if (operation.has_write()) {
    mark.mutable_operation()->mutable_write()->clear_extents();
  }
  mark.set_done(done);
  mark.set_size_after(size_after);
  files_.fill(mark);
  return trail_.append(mark);
}

void FolderTree::note_done(SessionId session, const proto::Operation& operation) {
  (*headways_[session].mutable_done())[operation.id()] =
      operation.remove().victim().inode() | operation.rename().victim().inode();
  headways_changed_ = true;
}

/// Writes and attributes are applied again, because a journal's replay may join writes differently.
bool FolderTree::is_done(SessionId session, const proto::Operation& operation) {
  const auto headway = headways_.find(session);
  if (headway == headways_.end()) {
    return false;
  }
  const auto& done = headway->second.done();
  const InodeId repeatable{operation.write().inode() | operation.set_attributes().inode()};
  if (repeatable == kNoInode || (terms_.awaited && operation.write().append())) {
    return done.contains(operation.id());
  }
  return mirror_.record(repeatable) == nullptr && std::any_of(done.begin(), done.end(), [&](const auto& one) {
           return one.second == raw(repeatable);
         });
}

void FolderTree::forget_done(const std::function<bool(SessionId, std::uint64_t)>& is_over) {
  for (auto& [session, headway] : headways_) {
    auto& done = *headway.mutable_done();
    for (auto one = done.begin(); one != done.end();) {
      const bool over = is_over(session, one->first);
      headways_changed_ |= over;
      one = over ? done.erase(one) : std::next(one);
    }
  }
  std::erase_if(headways_, [](const auto& one) { return one.second.done().empty(); });
}

Result<void> FolderTree::take_up_trail() {
  for (const kv::Row& row : records_.scan(keys::headways(), keys::end_of(keys::headways()))) {
    const SessionId session{keys::number_in(row.key, 0)};
    headways_[session] = records_.parse<proto::Headway>(row.bytes);
    stored_headways_.insert(session);
  }
  HITHER_ASSIGN(const std::vector<proto::TrailMark> marks, trail_.read(records_.version()));
  for (const proto::TrailMark& one : marks) {
    files_.restore(one);
    if (one.operation().id() != 0 && (one.done() || (&one == &marks.back() && has_happened(one)))) {
      note_done(SessionId{one.session()}, one.operation());
    }
  }
  return marks.empty() ? Result<void>() : folder_.sync();
}

/// Notes the name too. A file that has no number yet gets that of `made`, if it looks like what that makes.
InodeId FolderTree::number_at(const FileName& place, const proto::Create* made) {
  const auto directory = files_.locate(place.directory);
  const Result<Found> file =
      directory ? folder_.find_in(directory->file, place.name) : fail(directory.error());
  if (!file) {
    return kNoInode;
  }
  InodeId id = files_.number_of(*file);
  if (id == kNoInode && made != nullptr && file->type() == (made->mode() & S_IFMT) &&
      (file->type() != S_IFREG || file->status.st_size == 0)) {
    id = InodeId{made->inode()};
    files_.bind(id, *file);
  }
  if (id != kNoInode) {
    files_.add_name(id, place, file->type() == S_IFDIR);
  }
  return id;
}

/// For the operation that was under way. What it may have done to a file's content counts as its session's.
bool FolderTree::has_happened(const proto::TrailMark& begun) {
  const proto::Operation& operation = begun.operation();
  bool happened = false;
  if (operation.has_create()) {
    const proto::Create& create = operation.create();
    happened = number_at({InodeId{create.parent()}, create.name()}, &create) == InodeId{create.inode()};
  } else if (operation.has_link()) {
    const proto::Link& link = operation.link();
    happened = number_at({InodeId{link.parent()}, link.name()}) == InodeId{link.inode()};
  } else if (operation.has_remove()) {
    const proto::Remove& remove = operation.remove();
    happened = number_at({InodeId{remove.parent()}, remove.name()}) != InodeId{remove.victim().inode()};
  } else if (operation.has_rename()) {
    const proto::Rename& rename = operation.rename();
    number_at({InodeId{rename.parent()}, rename.name()});
    happened = number_at({InodeId{rename.new_parent()}, rename.new_name()}) == InodeId{rename.inode()};
  }
  proto::Generation own;
  own.set_session(begun.session());
  own.set_operation(operation.id());
  for (const InodeId id : fs::inodes_changed_by(operation)) {
    if (const auto located = files_.locate(id)) {
      const bool is_written = operation.has_write() || raw(id) == operation.create().inode();
      mirror_.claim(id, located->file, is_written ? own : files_.find(id)->generation());
      happened |=
          begun.size_after() != 0 && std::cmp_greater_equal(located->file.status.st_size, begun.size_after());
    }
  }
  return happened;
}

}  // namespace hither::server
