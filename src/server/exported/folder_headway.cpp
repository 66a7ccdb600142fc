// How far each session's batches have come in an exported folder. A batch can stop halfway, when the disk
// fills or the server is killed, and its client then sends all of it again.

#include <fcntl.h>

#include <algorithm>

#include "fs/rules.h"
#include "fs/time.h"
#include "server/exported/file_changes.h"
#include "server/exported/folder_tree.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr std::size_t kBytesKept = 256;

/// Others may append between the mark and the write.
constexpr std::size_t kBytesSearched = 1 * kMiB;

/// In seconds. A file that changed later than this after its mark was changed by somebody else.
constexpr std::int64_t kLongestWrite = 10;

proto::TrailMark::Intent intent_of(const proto::Write& write, const Found& file,
                                   const Spool::Chunks& chunks) {
  proto::TrailMark::Intent intent;
  intent.set_size_before(static_cast<std::uint64_t>(file.status.st_size));
  intent.set_most_size(std::max({intent.size_before(), write.size(), write.minimum_size()}));
  intent.set_began_s(fs::wall_time().seconds());
  for (const proto::Extent& extent : write.extents()) {
    if (write.append() && intent.length() == 0) {
      intent.set_first_bytes(read_extent(extent, *chunks.at(extent.chunk()), kBytesKept).value_or(""));
    }
    intent.set_length(intent.length() + extent.length());
    intent.set_most_size(std::max(intent.most_size(), extent.offset() + extent.length()));
  }
  return intent;
}

bool holds_append(const Found& file, const proto::TrailMark::Intent& intent) {
  const auto size = static_cast<std::uint64_t>(file.status.st_size);
  if (intent.first_bytes().empty() || size < intent.size_before() + intent.length()) {
    return false;
  }
  const std::uint64_t latest_start = std::min(kBytesSearched, size - intent.size_before() - intent.length());
  std::string added(latest_start + intent.first_bytes().size(), '\0');
  const Result<Descriptor> opened = file.open(O_RDONLY);
  return opened && read_at(*opened, intent.size_before(), added) && added.contains(intent.first_bytes());
}

bool may_be_left_by(const Found& file, const proto::TrailMark::Intent& intent) {
  return std::cmp_less_equal(file.status.st_size, intent.most_size()) &&
         file.status.st_ctim.tv_sec <= intent.began_s() + kLongestWrite;
}

}  // namespace

Result<void> FolderTree::mark(SessionId session, const proto::Operation& operation, bool done,
                              const Found* written) {
  proto::TrailMark mark;
  mark.set_store_version(records_.version());
  mark.set_session(raw(session));
  *mark.mutable_operation() = operation;
  if (operation.has_write()) {
    mark.mutable_operation()->mutable_write()->clear_extents();
  }
  mark.set_done(done);
  mark.set_awaited(terms_.awaited);
  if (written != nullptr) {
    *mark.mutable_intent() = intent_of(operation.write(), *written, *terms_.chunks);
  }
  files_.fill(mark);
  return trail_.append(mark);
}

void FolderTree::note_done(SessionId session, const proto::Operation& operation, bool awaited) {
  if (awaited) {
    (*headways_[session].mutable_awaited())[operation.id()] = true;
  }
  (*headways_[session].mutable_done())[operation.id()] =
      operation.remove().victim().inode() | operation.rename().victim().inode();
  headways_changed_ = true;
}

/// Writes and attributes are applied again, because a journal's replay may join writes differently. Awaited
/// ones are not, because they ignore what others have done, and would undo it.
bool FolderTree::is_done(SessionId session, const proto::Operation& operation) {
  const auto headway = headways_.find(session);
  if (headway == headways_.end()) {
    return false;
  }
  const auto& done = headway->second.done();
  const InodeId repeatable{operation.write().inode() | operation.set_attributes().inode()};
  if (repeatable == kNoInode || headway->second.awaited().contains(operation.id())) {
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
      if (over) {
        headway.mutable_awaited()->erase(one->first);
      }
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
      note_done(SessionId{one.session()}, one.operation(), one.awaited());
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
    const auto located = files_.locate(id);
    if (!located) {
      continue;
    }
    if (!operation.has_write()) {
      mirror_.claim(id, located->file,
                    raw(id) == operation.create().inode() ? own : files_.find(id)->generation());
    } else if (begun.awaited()) {
      happened = holds_append(located->file, begun.intent());  // It needs no claim to be applied again.
    } else if (may_be_left_by(located->file, begun.intent())) {
      mirror_.claim(id, located->file, own);
    }
  }
  return happened;
}

}  // namespace hither::server
