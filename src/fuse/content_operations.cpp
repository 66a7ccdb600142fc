#include "fuse/opening.h"
#include "fuse/request.h"
#include "metrics/mount_figures.h"

namespace hither::fuse {
namespace {

std::uint64_t to_unsigned(off_t offset) { return static_cast<std::uint64_t>(offset); }

bool is_direct(const fuse_file_info* file) { return (file->fh & kDirectHandle) != 0; }

void open(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file) {
  Request request(raw, inode);
  const auto handle =
      client::open(request.core, request, request.inode, (file->flags & O_ACCMODE) != O_RDONLY);
  if (!request.failed(handle)) {
    describe_opening(request.kernel, request.inode, *handle, *file);
    fuse_reply_open(raw, file);
  }
}

void read(fuse_req_t raw, fuse_ino_t inode, std::size_t size, off_t offset, fuse_file_info* file) {
  thread_local std::string buffer;
  Request request(raw, inode);
  buffer.resize(std::max(buffer.size(), size));
  request.kernel.note_pages_cached(request.inode);
  const auto got =
      client::read(request.core, request, handle_of(file), to_unsigned(offset), {buffer.data(), size});
  if (!request.failed(got)) {
    metrics::mount().bytes_read.add(*got);
    fuse_reply_buf(raw, buffer.data(), *got);
  }
}

void write(fuse_req_t raw, fuse_ino_t inode, const char* bytes, std::size_t size, off_t offset,
           fuse_file_info* file) {
  Request request(raw, inode);
  const bool from_mapping = file->writepage != 0;
  const bool direct = is_direct(file) && !from_mapping;
  if (!direct) {
    request.kernel.note_pages_cached(request.inode);
  }
  // For a direct write the kernel leaves privileges and O_SYNC to us.
  const auto written =
      client::write(request.core, request, handle_of(file), to_unsigned(offset), {bytes, size},
                    {.append = !from_mapping && (file->flags & O_APPEND) != 0,
                     .clear_setid = direct && request.caller().uid != 0,
                     .from_mapping = from_mapping});
  if (request.failed(written)) {
    return;
  }
  metrics::mount().bytes_written.add(size);
  request.kernel.note_written(request.inode, to_unsigned(offset) + size,
                              direct || written->offset != to_unsigned(offset));
  if (written->mode_changed) {
    request.kernel.expire_attributes(request.inode);
  }
  if (!direct || (file->flags & O_DSYNC) == 0 ||
      !request.failed(client::sync_file(request.core, request, handle_of(file)))) {
    fuse_reply_write(raw, size);
  }
}

void flush(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file) {
  Request request(raw, inode);
  request.answer(client::close_descriptor(request.core, request, handle_of(file), file->lock_owner));
}

void release(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file) {
  Request request(raw, inode);
  request.kernel.closed(request.inode);
  client::release(request.core, request, handle_of(file));
  request.answer({});
}

void fsync(fuse_req_t raw, fuse_ino_t inode, int /*data_only*/, fuse_file_info* file) {
  Request request(raw, inode);
  request.answer(client::sync_file(request.core, request, handle_of(file)));
}

void fallocate(fuse_req_t raw, fuse_ino_t inode, int mode, off_t offset, off_t length, fuse_file_info* file) {
  Request request(raw, inode);
  request.answer(client::allocate(request.core, request, handle_of(file), mode, to_unsigned(offset),
                                  to_unsigned(length)));
}

void lseek(fuse_req_t raw, fuse_ino_t inode, off_t offset, int whence, fuse_file_info* file) {
  Request request(raw, inode);
  const auto found = client::seek(request.core, request, handle_of(file), to_unsigned(offset), whence);
  if (!request.failed(found)) {
    fuse_reply_lseek(raw, static_cast<off_t>(*found));
  }
}

void copy_file_range(fuse_req_t raw, fuse_ino_t /*source*/, off_t from_offset, fuse_file_info* from,
                     fuse_ino_t target, off_t to_offset, fuse_file_info* to, std::size_t length,
                     int /*flags*/) {
  Request request(raw, target);
  const auto copied = client::copy_range(request.core, request, handle_of(from), to_unsigned(from_offset),
                                         handle_of(to), to_unsigned(to_offset), length);
  if (!request.failed(copied)) {
    fuse_reply_write(raw, *copied);
  }
}

}  // namespace

void add_content_operations(fuse_lowlevel_ops& operations) {
  operations.open = open;
  operations.read = read;
  operations.write = write;
  operations.flush = flush;
  operations.release = release;
  operations.fsync = fsync;
  operations.fallocate = fallocate;
  operations.lseek = lseek;
  operations.copy_file_range = copy_file_range;
}

}  // namespace hither::fuse
