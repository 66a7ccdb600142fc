#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "proto/records.pb.h"

namespace hither::fs {

/// Null if there is none.
const std::string* find_attribute(const proto::Inode& inode, std::string_view name);

/// Nothing removes it.
void put_attribute(proto::Inode& inode, std::string_view name, std::optional<std::string> value);

/// Whether the name is in a namespace that ext4 stores.
bool is_supported_attribute(std::string_view name);

}  // namespace hither::fs
