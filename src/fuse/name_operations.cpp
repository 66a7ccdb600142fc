#include <fcntl.h>

#include "fuse/opening.h"
#include "fuse/request.h"

namespace hither::fuse {
namespace {

client::NewInode new_inode(const Request& request, mode_t mode) {
  return {.mode = mode,
          .umask = request.caller().umask,
          .user = request.context.users.to_stored(request.caller().uid),
          .group = request.context.groups.to_stored(request.caller().gid)};
}

void lookup(fuse_req_t raw, fuse_ino_t parent, const char* name) {
  Request request(raw, parent);
  request.answer_entry(name, client::look_up(request.core, request, request.inode, name), true);
}

void forget_multi(fuse_req_t raw, std::size_t count, fuse_forget_data* forgotten) {
  const Request request(raw, FUSE_ROOT_ID);
  for (const fuse_forget_data& one : std::span(forgotten, count)) {
    const InodeId inode = request.kernel.inode_of(InodeId{one.ino});
    if (request.kernel.forget(InodeId{one.ino}, one.nlookup)) {
      client::forget(request.core, inode);
    }
  }
  fuse_reply_none(raw);
}

void forget(fuse_req_t raw, fuse_ino_t inode, std::uint64_t lookups) {
  fuse_forget_data one{.ino = inode, .nlookup = lookups};
  forget_multi(raw, 1, &one);
}

void mknod(fuse_req_t raw, fuse_ino_t parent, const char* name, mode_t mode, dev_t device) {
  Request request(raw, parent);
  client::NewInode made = new_inode(request, mode);
  made.device = device;
  request.answer_entry(name, client::create(request.core, request, request.inode, name, made));
}

void mkdir(fuse_req_t raw, fuse_ino_t parent, const char* name, mode_t mode) {
  mknod(raw, parent, name, mode | S_IFDIR, 0);
}

void symlink(fuse_req_t raw, const char* target, fuse_ino_t parent, const char* name) {
  Request request(raw, parent);
  client::NewInode made = new_inode(request, S_IFLNK);
  made.target = target;
  request.answer_entry(name, client::create(request.core, request, request.inode, name, made));
}

void create(fuse_req_t raw, fuse_ino_t parent, const char* name, mode_t mode, fuse_file_info* file) {
  Request request(raw, parent);
  client::HandleId handle{};
  const auto made =
      client::create(request.core, request, request.inode, name, new_inode(request, mode), &handle);
  if (!made && made.error().code == EEXIST && (file->flags & O_EXCL) == 0) {
    // Another client has just made it. This has the kernel start again, and open that file.
    request.answer_error({.code = ESTALE});
  } else if (!request.failed(made)) {
    const fuse_entry_param entry = request.give_entry(name, *made);
    describe_opening(request.kernel, made->inode, handle, *file);
    fuse_reply_create(raw, &entry, file);
  }
}

void link(fuse_req_t raw, fuse_ino_t inode, fuse_ino_t parent, const char* name) {
  Request request(raw, parent);
  const auto linked = client::link(request.core, request, InodeId{inode}, request.inode, name);
  if (!request.failed(linked)) {
    fuse_entry_param entry = request.give_entry(name, *linked);
    entry.attr_timeout = 0;  // The kernel would keep these even if an expiry overtook them.
    fuse_reply_entry(raw, &entry);
  }
}

template <bool kAsDirectory>
void remove(fuse_req_t raw, fuse_ino_t parent, const char* name) {
  Request request(raw, parent);
  request.answer(client::remove(request.core, request, request.inode, name, kAsDirectory));
}

void rename(fuse_req_t raw, fuse_ino_t parent, const char* name, fuse_ino_t new_parent, const char* new_name,
            unsigned flags) {
  Request request(raw, parent);
  const InodeId to{new_parent};
  request.kernel.begin_move(request.node, to, new_name);
  request.kernel.begin_move(to, request.node, name);
  client::Moved moved;
  const Result<void> renamed = client::rename(request.core, request, request.inode, name,
                                              request.kernel.inode_of(to), new_name, flags, &moved);
  request.kernel.end_move(request.node, to, moved.there);
  request.kernel.end_move(to, request.node, moved.back);
  request.answer(renamed);
}

void readdirplus(fuse_req_t raw, fuse_ino_t directory, std::size_t size, off_t offset,
                 fuse_file_info* /*file*/) {
  Request request(raw, directory);
  std::string buffer(size, '\0');
  std::size_t used = 0;
  const auto add = [&](const client::ListedEntry& listed) {
    const std::string name(listed.name);
    if (used + fuse_add_direntry_plus(raw, nullptr, 0, name.c_str(), nullptr, 0) > size) {
      return false;
    }
    fuse_entry_param entry =
        listed.attributes ? request.give_entry(name, *listed.attributes) : fuse_entry_param{};
    if (!listed.attributes) {
      entry.attr.st_ino = hither::raw(listed.inode);
      entry.attr.st_mode = listed.type;
    }
    used += fuse_add_direntry_plus(raw, &buffer[used], size - used, name.c_str(), &entry,
                                   static_cast<off_t>(listed.next));
    return true;
  };
  if (!request.failed(
          client::list(request.core, request, request.inode, static_cast<std::uint64_t>(offset), add))) {
    fuse_reply_buf(raw, buffer.data(), used);
  }
}

void fsyncdir(fuse_req_t raw, fuse_ino_t directory, int /*data_only*/, fuse_file_info* /*file*/) {
  Request request(raw, directory);
  request.answer(client::sync_directory(request.core, request, request.inode));
}

}  // namespace

void add_name_operations(fuse_lowlevel_ops& operations) {
  operations.lookup = lookup;
  operations.forget = forget;
  operations.forget_multi = forget_multi;
  operations.mknod = mknod;
  operations.mkdir = mkdir;
  operations.symlink = symlink;
  operations.create = create;
  operations.link = link;
  operations.unlink = remove<false>;
  operations.rmdir = remove<true>;
  operations.rename = rename;
  operations.readdirplus = readdirplus;
  operations.fsyncdir = fsyncdir;
}

}  // namespace hither::fuse
