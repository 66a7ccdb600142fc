// The calls that go through a session.
#include <fmt/core.h>

#include "client/calls.h"
#include "sdk/content_digest.h"
#include "sdk/link.h"
#include "sdk/session.h"

namespace hither::sdk {
namespace {

/// As much as the kernel hands a mount at once.
constexpr std::size_t kPiece = 1 * kMiB;
constexpr int kMostOpenAttempts = 8;

Failure closed() { return fail(EBADF, "the file has been closed; open it again"); }

Failure read_only() { return fail(EBADF, "the file is open only for reading; open it with Access::kWrite"); }

Failure changed(const Entry& file) {
  return fail(ESTALE,
              fmt::format("'{}' changed while it was being read; try again, or read it from a snapshot",
                          printable(file.name)));
}

bool is_same(const timespec& one, const timespec& other) {
  return one.tv_sec == other.tv_sec && one.tv_nsec == other.tv_nsec;
}

/// For a file that has no digest. Its attributes from `before` and `after` the reading cost no round trip, so
/// the server is asked only if they have moved.
Result<void> check_unchanged(const Volume& volume, const Entry& file, const client::Attributes& before,
                             const client::Attributes& after) {
  const bool looks_the_same = after.size == file.size && is_same(after.modified, file.modified);
  if (looks_the_same && is_same(before.changed, after.changed)) {
    return {};
  }
  const Result<Entry> now = volume.stat(file.place);
  if (!now && now.error().code != ENOENT) {
    return fail(now.error());
  }
  // One that has only lost its name is still whole.
  const bool whole = now ? now->generation == file.generation : looks_the_same;
  return whole ? Result<void>() : changed(file);
}

Result<InodeId> inode_of(Session& session, const Path& place) {
  return client::inode_at(session.core(), {.inode = place.inode, .version = place.version});
}

}  // namespace

struct File::State {
  State(std::shared_ptr<Session> of, InodeId file, client::HandleId opened, bool for_writing)
      : session(std::move(of)), inode(file), handle(opened), writable(for_writing) {}
  State(const State&) = delete;
  State& operator=(const State&) = delete;

  ~State() {
    Session::PatientCall call(*session);
    client::release(session->core(), call, handle);
    client::forget(session->core(), inode);
  }

  std::shared_ptr<Session> session;
  InodeId inode;
  client::HandleId handle;
  bool writable;
};

Result<File> Volume::open(const Path& path, Access access) const {
  for (int attempt = 1;; ++attempt) {
    const Result<Entry> entry = stat(path, /*follow=*/true);
    const bool may_retry = attempt < kMostOpenAttempts;
    if (entry) {
      // Another client may give the name to a new file between the two steps.
      if (Result<File> file = open(*entry, access != Access::kRead);
          file || file.error().code != ESTALE || !may_retry) {
        return file;
      }
    } else if (entry.error().code != ENOENT || access != Access::kCreate || !may_retry) {
      return fail(entry.error());
    } else if (const auto made = publish(path, Item{.if_absent = true});
               !made && made.error().code != EEXIST) {
      return fail(made.error());
    }
  }
}

Result<File> Volume::open(const Entry& entry, bool for_writing) const {
  if (entry.kind != Kind::kFile) {
    return fail(entry.kind == Kind::kFolder ? EISDIR : EINVAL,
                fmt::format("'{}' is not a regular file; name one", printable(entry.name)));
  }
  if (for_writing && entry.place.version != 0) {
    return fail(EROFS, fmt::format("'{}' is in a snapshot; clone it to change it", printable(entry.name)));
  }
  HITHER_ASSIGN(const auto session, link_->session());
  HITHER_ASSIGN(const InodeId inode, inode_of(*session, entry.place));
  const auto handle = session->call(client::open, inode, for_writing);
  if (!handle) {
    return handle.error().code == ESTALE ? changed(entry) : fail(handle.error());
  }
  return File(std::make_unique<File::State>(session, inode, *handle, for_writing));
}

Result<void> Volume::read(const Entry& file,
                          const std::function<Result<void>(std::string_view)>& take) const {
  HITHER_ASSIGN(const File opened, open(file, /*for_writing=*/false));
  const auto attributes = [&state = *opened.state_] {
    return state.session->call(client::get_attributes, state.inode);
  };
  HITHER_ASSIGN(const client::Attributes before, attributes());
  ContentDigest digest(link_->key().value_or(nullptr).get());
  const bool verifies = file.digest.starts_with(digest.prefix());
  std::string buffer(std::clamp<std::size_t>(file.size + 1, 4 * kKiB, kPiece), '\0');
  UserCall call(link_->options());
  std::uint64_t offset = 0;
  for (std::size_t got = buffer.size(); got == buffer.size(); offset += got) {
    if (call.interrupted(false)) {
      return fail(EINTR, "interrupted");
    }
    HITHER_ASSIGN(got, opened.read(offset, buffer));
    if (verifies) {
      digest.add({buffer.data(), got});
    }
    HITHER_TRY(take({buffer.data(), got}));
  }
  if (!verifies) {
    HITHER_ASSIGN(const client::Attributes after, attributes());
    return check_unchanged(*this, file, before, after);
  }
  if (digest.finish() == file.digest) {
    return {};
  }
  if (const Result<Entry> now = stat(file.place); !now || now->generation != file.generation) {
    return changed(file);
  }
  return fail(EIO, fmt::format("'{}' does not have the digest that its producer gave; publish it again",
                               printable(file.name)));
}

Result<void> Volume::prefetch(const Path& folder) const {
  Path place = folder;
  if (place.inode == 0 || !place.text.empty()) {
    HITHER_ASSIGN(const Entry entry, stat(folder, /*follow=*/true));
    place = entry.place;
  }
  HITHER_ASSIGN(const auto session, link_->session());
  HITHER_ASSIGN(const InodeId inode, inode_of(*session, place));
  // A listing brings the leases of its entries.
  std::uint64_t offset = 0;
  for (bool more = true; std::exchange(more, false);) {
    HITHER_TRY(
        session->call(client::list, inode, std::uint64_t{offset}, [&](const client::ListedEntry& listed) {
          offset = listed.next;
          more = true;
          return true;
        }));
  }
  return {};
}

File::File(std::unique_ptr<State> state) : state_(std::move(state)) {}
File::File(File&& other) noexcept = default;
File& File::operator=(File&& other) noexcept = default;
File::~File() = default;

Result<std::size_t> File::read(std::uint64_t offset, std::span<char> into) const {
  if (!state_) {
    return closed();
  }
  std::size_t filled = 0;
  for (std::size_t got = kPiece; got == kPiece && filled < into.size(); filled += got) {
    const std::span<char> piece = into.subspan(filled, std::min(kPiece, into.size() - filled));
    HITHER_ASSIGN(got, state_->session->call(client::read, state_->handle, offset + filled, piece));
  }
  return filled;
}

Result<void> File::write(std::uint64_t offset, std::string_view bytes) const {
  if (!state_ || !state_->writable) {
    return state_ ? read_only() : closed();
  }
  for (std::size_t done = 0; done < bytes.size(); done += kPiece) {
    HITHER_TRY(state_->session->call(client::write, state_->handle, offset + done, bytes.substr(done, kPiece),
                                     client::WriteOptions{.clear_setid = true}));
  }
  return {};
}

Result<std::uint64_t> File::size() const {
  if (!state_) {
    return closed();
  }
  HITHER_ASSIGN(const client::Attributes attributes,
                state_->session->call(client::get_attributes, state_->inode));
  return attributes.size;
}

Result<void> File::resize(std::uint64_t size) const {
  if (!state_ || !state_->writable) {
    return state_ ? read_only() : closed();
  }
  HITHER_TRY(state_->session->call(client::set_attributes, state_->inode,
                                   client::AttributeChanges{.size = size, .handle = state_->handle}));
  return {};
}

Result<void> File::sync() const {
  if (!state_) {
    return closed();
  }
  if (state_->writable) {
    HITHER_TRY(state_->session->call(client::sync_file, state_->handle));
  }
  return {};
}

Result<void> File::close() {
  Result<void> synced = sync();
  state_.reset();
  return synced;
}

}  // namespace hither::sdk
