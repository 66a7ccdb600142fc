#pragma once

#include <string>
#include <string_view>

/// Certificates, invitations and folders know a volume by its tenant key, which no later volume gets. The
/// first volume of a name has the name as its key, and each later one NAME@HEX.
namespace hither::server {

inline std::string name_of_tenant(std::string_view key) { return std::string(key.substr(0, key.find('@'))); }

/// What an operator calls it, to tell volumes of one name apart. Never the same as a name.
inline std::string id_of_tenant(const std::string& key) { return key.contains('@') ? key : key + "@0"; }

}  // namespace hither::server
