#include <dirent.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cstring>

#include "agent/request.h"

namespace hither::agent::verbs {
namespace {

using Look = File::Look;

std::uint64_t to_unsigned(std::int64_t offset) { return static_cast<std::uint64_t>(offset); }

Answer with_value(std::uint64_t value) { return {.value = static_cast<std::int64_t>(value)}; }

Result<std::size_t> counted(ssize_t count) {
  return count < 0 ? fail(errno) : Result<std::size_t>(static_cast<std::size_t>(count));
}

// Both need the description's mutex.
std::uint64_t offset_of(const Description& description) {
  return description.exposed ? to_unsigned(lseek(description.exposed.get(), 0, SEEK_CUR))
                             : description.offset;
}

void move_offset(Description& description, std::uint64_t offset) {
  description.offset = offset;
  if (description.exposed) {
    lseek(description.exposed.get(), static_cast<off_t>(offset), SEEK_SET);
  }
}

Result<DescriptionRef> find_content(Request& request, const wire::Place& place, bool for_writing) {
  HITHER_ASSIGN(DescriptionRef description, request.description_at(place));
  if (!(for_writing ? description->may_write() : description->may_read())) {
    return fail(EBADF);
  }
  return description->file ? Result<DescriptionRef>(std::move(description)) : fail(EISDIR);
}

/// A file that is read whole leaves a shadow behind, so that the next reader needs no requests.
Result<std::size_t> read_and_copy(Request& request, Description& description, std::span<char> out) {
  const Access access = description.access(request.core, request);
  Description::Copy& copy = description.copy;
  if (description.offset == 0 && !description.may_write()) {
    HITHER_ASSIGN(copy.seen, client::get_attributes(request.core, request, description.inode));
    copy.shadow = request.context.files.begin_copy(copy.seen.size);
  }
  HITHER_ASSIGN(const std::size_t got, description.file->read(access, description.offset, out));
  if (copy.shadow && (copy.shadow->size() != description.offset || description.file->has_writers() ||
                      !copy.shadow->mirror_write(description.offset, {out.data(), got}))) {
    copy = {};
  }
  if (copy.shadow && copy.shadow->size() == copy.seen.size) {
    description.file->adopt(std::move(copy.shadow), copy.seen);
  }
  description.offset += got;
  return got;
}

Result<std::size_t> read_into(Request& request, Description& description, std::span<char> out) {
  const Access access = description.access(request.core, request);
  if (request.head.offset != wire::kAtOffset) {
    return description.file->read(access, to_unsigned(request.head.offset), out);
  }
  const std::scoped_lock lock(description.mutex);
  if (!description.exposed) {
    return read_and_copy(request, description, out);
  }
  HITHER_TRY(description.file->refresh(access, *description.exposure, false));
  return counted(::read(description.exposed.get(), out.data(), out.size()));
}

Result<std::size_t> write_from(Request& request, Description& description, bool appends) {
  const std::string_view bytes = request.data;
  const bool moves = request.head.offset == wire::kAtOffset;
  const std::scoped_lock lock(description.mutex);
  if (description.exposed) {
    const iovec part{const_cast<char*>(bytes.data()), bytes.size()};
    const std::uint64_t begin = moves ? offset_of(description) : to_unsigned(request.head.offset);
    HITHER_ASSIGN(const std::size_t put, counted(pwritev2(description.exposed.get(), &part, 1,
                                                          request.head.offset, appends ? RWF_APPEND : 0)));
    if (description.writes_through) {
      HITHER_TRY(description.file->absorb_range(description.access(request.core, request),
                                                *description.exposure, begin,
                                                moves ? offset_of(description) : begin + put));
    }
    return put;
  }
  HITHER_ASSIGN(
      const std::uint64_t offset,
      description.file->write(description.access(request.core, request),
                              moves ? description.offset : to_unsigned(request.head.offset), bytes, appends));
  description.offset = moves ? offset + bytes.size() : description.offset;
  return bytes.size();
}

Result<void> make_durable(Request& request, const Description& description) {
  if (!description.file) {
    return client::sync_directory(request.core, request, description.inode);
  }
  HITHER_TRY(description.file->absorb(request.core, request, Look::kEvenMapped));
  return client::sync_file(request.core, request, description.handle);
}

Result<std::int64_t> find_offset(Request& request, Description& description) {
  const auto whence = static_cast<int>(request.head.flags);
  std::int64_t offset = request.head.offset;
  if (description.file && (whence == SEEK_DATA || whence == SEEK_HOLE)) {
    HITHER_TRY(description.file->absorb(request.core, request, Look::kEvenMapped));
    return client::seek(request.core, request, description.handle, to_unsigned(offset), whence);
  }
  std::uint64_t base = whence == SEEK_CUR ? offset_of(description) : 0;
  if (description.file && whence == SEEK_END) {
    HITHER_ASSIGN(const client::Attributes now, description.file->attributes(request.core, request));
    base = now.size;
  } else if (whence != SEEK_SET && whence != SEEK_CUR) {
    return fail(EINVAL);
  }
  return __builtin_add_overflow(offset, base, &offset) || offset < 0 ? fail(EINVAL)
                                                                     : Result<std::int64_t>(offset);
}

}  // namespace

Result<Answer> read(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, find_content(request, request.head.place, false));
  Answer answer;
  Result<std::size_t> got = 0;
  answer.data.resize_and_overwrite(request.head.length, [&](char* room, std::size_t) {
    got = read_into(request, *description, {room, request.head.length});
    return got.value_or(0);
  });
  return got ? Result<Answer>(std::move(answer)) : fail(got.error());
}

Result<Answer> write(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, find_content(request, request.head.place, true));
  if (request.data.empty()) {
    return Answer();
  }
  const int flags = description->flags | static_cast<int>(request.head.flags);
  HITHER_ASSIGN(const std::size_t put, write_from(request, *description, (flags & O_APPEND) != 0));
  HITHER_TRY((flags & O_DSYNC) != 0 ? make_durable(request, *description) : Result<void>());
  return with_value(put);
}

Result<Answer> written(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, find_content(request, request.head.place, true));
  std::unique_lock lock(description->mutex);
  if (description->exposure) {
    HITHER_TRY(description->file->absorb_range(description->access(request.core, request),
                                               *description->exposure, to_unsigned(request.head.offset),
                                               to_unsigned(request.head.other_offset)));
  }
  lock.unlock();
  const bool syncs = ((description->flags | static_cast<int>(request.head.flags)) & O_DSYNC) != 0;
  return done(syncs ? client::sync_file(request.core, request, description->handle) : Result<void>());
}

Result<Answer> seek(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  const std::scoped_lock lock(description->mutex);
  HITHER_ASSIGN(const std::int64_t offset, find_offset(request, *description));
  move_offset(*description, to_unsigned(offset));
  return Answer{.value = offset};
}

Result<Answer> list(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  if (!S_ISDIR(description->type)) {
    return fail(ENOTDIR);
  }
  Answer answer;
  bool is_full = false;
  const std::scoped_lock lock(description->mutex);
  HITHER_TRY(client::list(
      request.core, request, description->inode, description->offset, [&](const client::ListedEntry& listed) {
        constexpr std::size_t kHead = offsetof(dirent64, d_name);
        const std::size_t size =
            (kHead + listed.name.size() + alignof(dirent64)) / alignof(dirent64) * alignof(dirent64);
        is_full = answer.data.size() + size > request.head.length;
        if (!is_full) {
          const dirent64 entry{.d_ino = raw(listed.inode),
                               .d_off = static_cast<off_t>(listed.next),
                               .d_reclen = static_cast<unsigned short>(size),
                               .d_type = static_cast<unsigned char>(IFTODT(listed.type))};
          answer.data.append(bytes_of(entry).substr(0, kHead)).append(listed.name);
          answer.data.append(size - kHead - listed.name.size(), '\0');
          description->offset = listed.next;
        }
        return !is_full;
      }));
  return is_full && answer.data.empty() ? fail(EINVAL) : Result<Answer>(std::move(answer));
}

Result<Answer> allocate(Request& request) {
  const wire::Request& head = request.head;
  const auto mode = static_cast<int>(head.mode);
  if (head.offset < 0 || static_cast<std::int64_t>(head.length) <= 0) {
    return fail(EINVAL);
  }
  if ((mode & FALLOC_FL_PUNCH_HOLE) != 0 && mode != (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)) {
    return fail(EOPNOTSUPP);
  }
  HITHER_ASSIGN(const DescriptionRef description, find_content(request, head.place, true));
  return done(description->file->allocate(description->access(request.core, request), mode,
                                          to_unsigned(head.offset), head.length));
}

Result<Answer> copy(Request& request) {
  const wire::Request& head = request.head;
  HITHER_ASSIGN(const DescriptionRef from, find_content(request, head.place, false));
  HITHER_ASSIGN(const DescriptionRef to, find_content(request, head.other, true));
  if ((to->flags & O_APPEND) != 0) {
    return fail(EBADF);
  }
  std::unique_lock from_lock(from->mutex, std::defer_lock);
  std::unique_lock to_lock(to->mutex, std::defer_lock);
  from == to ? from_lock.lock() : std::lock(from_lock, to_lock);
  const std::uint64_t from_offset =
      head.offset == wire::kAtOffset ? offset_of(*from) : to_unsigned(head.offset);
  const std::uint64_t to_offset =
      head.other_offset == wire::kAtOffset ? offset_of(*to) : to_unsigned(head.other_offset);
  HITHER_TRY(from->file->absorb(request.core, request, Look::kEvenMapped));
  HITHER_ASSIGN(const client::Attributes source, client::get_attributes(request.core, request, from->inode));
  const std::uint64_t length = std::min(head.length, source.size - std::min(source.size, from_offset));
  if (from->inode == to->inode && from_offset < to_offset + length && to_offset < from_offset + length) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(const std::size_t copied, to->file->change_unmirrored([&] {
    return client::copy_range(request.core, request, from->handle, from_offset, to->handle, to_offset,
                              length);
  }));
  if (head.offset == wire::kAtOffset) {
    move_offset(*from, from_offset + copied);
  }
  if (head.other_offset == wire::kAtOffset) {
    move_offset(*to, to_offset + copied);
  }
  HITHER_TRY((to->flags & O_DSYNC) != 0 ? make_durable(request, *to) : Result<void>());
  return with_value(copied);
}

Result<Answer> sync(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  return done(make_durable(request, *description));
}

Result<Answer> sync_all(Request& request) {
  const Result<void> absorbed = request.context.files.absorb(request.core, request, Look::kEvenMapped);
  const Result<void> synced = request.context.sync_client(request);
  // The client reports a conflict once, and sync(2) has no way to pass it on.
  if (!synced && synced.error().code != EINTR) {
    request.context.failures.note(synced.error());
  }
  return done(absorbed ? synced : absorbed);
}

}  // namespace hither::agent::verbs
