#include "fs/extended_attributes.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/acl.h"
#include "fs/limits.h"
#include "fs/step.h"

namespace hither::fs {
namespace {

Result<void> check(const proto::Inode& record, const proto::SetExtendedAttribute& set) {
  if (set.name().size() > kMaximumNameLength) {
    return fail(ERANGE);
  }
  if (!is_supported_attribute(set.name())) {
    return fail(EOPNOTSUPP);
  }
  const bool is_acl = set.name() == kAccessAcl || set.name() == kDefaultAcl;
  const bool exists = find_attribute(record, set.name()) != nullptr;
  if (!exists && !is_acl && (set.must_exist() || !set.has_value())) {
    return fail(ENODATA);
  }
  if (!set.has_value()) {
    return {};
  }
  if (exists && !is_acl && set.must_be_new()) {
    return fail(EEXIST);
  }
  if (set.name().find('.') + 1 == set.name().size() || (is_acl && !is_valid_acl(set.value()))) {
    return fail(EINVAL);
  }
  if (set.name() == kDefaultAcl && !S_ISDIR(record.mode())) {
    return fail(EACCES);
  }
  std::size_t total = set.name().size() + set.value().size();
  for (const proto::Attribute& other : record.attributes()) {
    total += other.name() == set.name() ? 0 : other.name().size() + other.value().size();
  }
  return total > kMaximumAttributeBytes ? fail(ENOSPC) : Result<void>();
}

}  // namespace

const std::string* find_attribute(const proto::Inode& inode, std::string_view name) {
  const auto found = std::ranges::find(inode.attributes(), name, &proto::Attribute::name);
  return found == inode.attributes().end() ? nullptr : &found->value();
}

void put_attribute(proto::Inode& inode, std::string_view name, std::optional<std::string> value) {
  auto& attributes = *inode.mutable_attributes();
  const auto found = std::ranges::find(attributes, name, &proto::Attribute::name);
  if (value) {
    proto::Attribute& attribute = found == attributes.end() ? *attributes.Add() : *found;
    attribute.set_name(std::string(name));
    attribute.set_value(*std::move(value));
  } else if (found != attributes.end()) {
    attributes.erase(found);
  }
}

bool is_supported_attribute(std::string_view name) {
  return !name.contains('\0') && (name.starts_with("user.") || name.starts_with("trusted.") ||
                                  name.starts_with("security.") || name == kAccessAcl || name == kDefaultAcl);
}

Result<void> apply(const Step& step, const proto::SetExtendedAttribute& set) {
  const InodeId inode{set.inode()};
  HITHER_ASSIGN(const proto::Inode* before, step.transaction.read(inode));
  HITHER_TRY(check(*before, set));
  HITHER_TRY(step.transaction.begin_changes());

  proto::Inode& record = step.touch(inode);
  if (set.name() == kAccessAcl && set.has_value()) {
    set_access_acl(record, set.value());
    record.set_mode(record.mode() & ~(set.clear_setgid() ? S_ISGID : 0U));
  } else {
    put_attribute(record, set.name(), set.has_value() ? std::optional(set.value()) : std::nullopt);
  }
  return {};
}

}  // namespace hither::fs
