#pragma once

#include <sys/stat.h>

#include <optional>
#include <string>

#include "base/ids.h"
#include "proto/records.pb.h"

/// Operations as a client would make them, but with no id, time or generation.
namespace hither::operations {

inline proto::Operation create(InodeId parent, const std::string& name, InodeId inode,
                               std::uint32_t mode = S_IFREG | 0644) {
  proto::Operation operation;
  proto::Create& create = *operation.mutable_create();
  create.set_parent(raw(parent));
  create.set_name(name);
  create.set_inode(raw(inode));
  create.set_mode(mode);
  return operation;
}

inline proto::Operation link(InodeId parent, const std::string& name, InodeId inode) {
  proto::Operation operation;
  proto::Link& link = *operation.mutable_link();
  link.set_parent(raw(parent));
  link.set_name(name);
  link.set_inode(raw(inode));
  return operation;
}

inline proto::Operation remove(InodeId parent, const std::string& name, InodeId victim,
                               bool directory = false) {
  proto::Operation operation;
  proto::Remove& remove = *operation.mutable_remove();
  remove.set_parent(raw(parent));
  remove.set_name(name);
  remove.set_directory(directory);
  remove.mutable_victim()->set_inode(raw(victim));
  return operation;
}

inline proto::Operation rename(InodeId parent, const std::string& name, InodeId inode, InodeId new_parent,
                               const std::string& new_name, InodeId victim = kNoInode) {
  proto::Operation operation;
  proto::Rename& rename = *operation.mutable_rename();
  rename.set_parent(raw(parent));
  rename.set_name(name);
  rename.set_inode(raw(inode));
  rename.set_new_parent(raw(new_parent));
  rename.set_new_name(new_name);
  if (victim != kNoInode) {
    rename.mutable_victim()->set_inode(raw(victim));
  }
  return operation;
}

inline proto::Operation set_mode(InodeId inode, std::uint32_t mode) {
  proto::Operation operation;
  operation.mutable_set_attributes()->set_inode(raw(inode));
  operation.mutable_set_attributes()->set_mode(mode);
  return operation;
}

/// No value removes it.
inline proto::Operation set_attribute(InodeId inode, std::string_view name,
                                      const std::optional<std::string>& value) {
  proto::Operation operation;
  proto::SetExtendedAttribute& set = *operation.mutable_set_extended_attribute();
  set.set_inode(raw(inode));
  set.set_name(std::string(name));
  if (value) {
    set.set_value(*value);
  }
  return operation;
}

/// Of a whole chunk, or of staged bytes if `digest` is empty.
inline proto::Operation write(InodeId inode, std::uint64_t offset, std::size_t length,
                              std::string_view digest = {}) {
  proto::Operation operation;
  operation.mutable_write()->set_inode(raw(inode));
  proto::Extent& extent = *operation.mutable_write()->add_extents();
  extent.set_offset(offset);
  extent.set_length(static_cast<std::uint32_t>(length));
  extent.set_chunk(std::string(digest));
  extent.set_chunk_length(digest.empty() ? 0 : extent.length());
  return operation;
}

inline proto::Operation truncate(InodeId inode, std::uint64_t size) {
  proto::Operation operation;
  operation.mutable_write()->set_inode(raw(inode));
  operation.mutable_write()->set_size(size);
  return operation;
}

}  // namespace hither::operations
