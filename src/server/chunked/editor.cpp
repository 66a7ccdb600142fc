#include "server/chunked/editor.h"

#include <sys/stat.h>

namespace hither::server {
namespace {

constexpr SessionId kServer{};

}  // namespace

Editor::Editor(Tree& tree, proto::Volume& volume, const proto::Time& now, Reach* reach)
    : tree_(tree), volume_(volume), reach_(reach) {
  // It becomes the generation of what is written, which must be one that no client has seen.
  blank_.set_id(read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))));
  *blank_.mutable_time() = now;
}

Result<void> Editor::apply(const proto::Operation& operation) {
  HITHER_TRY(reach_ == nullptr ? Result<void>() : reach_->check(operation));
  return tree_.apply(kServer, operation);
}

Result<InodeId> Editor::create(InodeId directory, const std::string& name, const proto::Inode& like,
                               InodeId inode) {
  if (inode == kNoInode) {
    HITHER_ASSIGN(inode, take_inode_number(volume_));
  }
  proto::Operation operation = blank_;
  proto::Create& create = *operation.mutable_create();
  create.set_parent(raw(directory));
  create.set_name(name);
  create.set_inode(raw(inode));
  create.set_mode(like.mode());
  create.set_user(like.user());
  create.set_group(like.group());
  create.set_device(like.device());
  create.set_target(like.target());
  HITHER_TRY(apply(operation));
  return inode;
}

Result<void> Editor::link(InodeId directory, const std::string& name, InodeId inode) {
  proto::Operation operation = blank_;
  operation.mutable_link()->set_parent(raw(directory));
  operation.mutable_link()->set_name(name);
  operation.mutable_link()->set_inode(raw(inode));
  return apply(operation);
}

Result<void> Editor::remove(InodeId directory, const std::string& name, const fs::Child& child) {
  HITHER_ASSIGN(const proto::Inode* record, tree_.read(child.inode));
  proto::Operation operation = blank_;
  proto::Remove& remove = *operation.mutable_remove();
  remove.set_parent(raw(directory));
  remove.set_name(name);
  remove.set_directory(S_ISDIR(child.type));
  remove.mutable_victim()->set_inode(raw(child.inode));
  *remove.mutable_victim()->mutable_generation() = record->generation();
  return apply(operation);
}

Result<void> Editor::write(InodeId file, const google::protobuf::RepeatedPtrField<proto::Extent>& extents,
                           std::uint64_t size) {
  HITHER_ASSIGN(const proto::Inode* record, tree_.read(file));
  proto::Operation operation = blank_;
  proto::Write& write = *operation.mutable_write();
  write.set_inode(raw(file));
  *write.mutable_base() = record->generation();
  *write.mutable_extents() = extents;
  write.set_size(size);
  return apply(operation);
}

void Editor::dress(InodeId inode, const proto::Inode& like) {
  if (!check_writable(inode)) {
    return;
  }
  tree_.inode(inode);
  proto::Inode& record = tree_.edit(inode);
  record.set_mode(like.mode());
  record.set_user(like.user());
  record.set_group(like.group());
  *record.mutable_attributes() = like.attributes();
  *record.mutable_accessed() = like.accessed();
  *record.mutable_modified() = like.modified();
  *record.mutable_changed() = now();
  if (like.has_origin()) {
    *record.mutable_origin() = like.origin();
  } else {
    record.clear_origin();
  }
}

Result<void> Editor::check_writable(InodeId inode) {
  return reach_ == nullptr ? Result<void>()
                           : fs::check_writable(reach_->clearance(inode).value_or(fs::Clearance()).access);
}

Result<void> Editor::touch(InodeId inode) {
  proto::Operation operation = blank_;
  operation.mutable_set_attributes()->set_inode(raw(inode));
  return apply(operation);
}

}  // namespace hither::server
