#pragma once

#include <string>
#include <string_view>

#include "base/bytes.h"
#include "base/ids.h"
#include "fs/names.h"

/// Where each record of a volume lies in the store. See docs/formats/volume.md.
namespace hither::server::keys {

inline constexpr char kSchema = 1;

/// Outside every schema, so that any release can find out which format a volume has.
inline constexpr std::string_view kVolume = "volume";

template <typename... Numbers>
std::string make(char kind, Numbers... numbers) {
  std::string key{kSchema, kind};
  (append_big_endian<std::uint64_t>(key, numbers), ...);
  return key;
}

/// The key after all that start with `prefix`.
inline std::string end_of(std::string prefix) {
  while (prefix.back() == '\xff') {
    prefix.pop_back();
  }
  prefix.back() = static_cast<char>(static_cast<unsigned char>(prefix.back()) + 1);
  return prefix;
}

/// The number at `index` among those that follow the kind.
inline std::uint64_t number_in(std::string_view key, std::size_t index) {
  return read_big_endian<std::uint64_t>(key.substr(2 + 8 * index));
}

/// The digest or object name that follows the kind.
inline std::string_view name_in(std::string_view key) { return key.substr(2); }

inline std::string quota(QuotaId id) { return make('u', raw(id)); }
inline std::string storage() { return make('b'); }
inline std::string inode(InodeId id) { return make('i', raw(id)); }
inline std::string entries(InodeId directory, fs::Cookie from) { return make('e', raw(directory), from); }
inline std::string entry(InodeId directory, std::string_view name) {
  return entries(directory, fs::cookie_of(name)).append(name);
}

/// Also for the key of a name().
inline std::string_view name_in_entry(std::string_view key) { return key.substr(2 + 8 + 8); }
inline std::string names(InodeId file) { return make('h', raw(file)); }
inline std::string name(InodeId file, InodeId directory, std::string_view name) {
  return make('h', raw(file), raw(directory)).append(name);
}
inline std::string span(InodeId file, std::uint64_t index) { return make('m', raw(file), index); }
inline std::string chunk(std::string_view digest) { return make('c').append(digest); }
inline std::string queued(std::uint64_t released, std::string_view digest) {
  return make('q', released).append(digest);
}
inline std::string_view digest_in_queued(std::string_view key) { return key.substr(2 + 8); }
inline std::string object(std::string_view name) { return make('o').append(name); }
inline std::string object_content(std::string_view name) { return make('l').append(name); }
inline std::string sparse_object(std::string_view name) { return make('w').append(name); }
inline std::string loose_object(std::string_view name) { return make('x').append(name); }
inline std::string tick(std::uint64_t version) { return make('t', version); }
inline std::string changes(std::uint64_t version, std::uint64_t part) { return make('v', version, part); }
inline std::string staged_range(std::uint64_t range) { return make('g', range); }
inline std::string receipt(std::string_view request_id) { return make('r').append(request_id); }
inline std::string pins() { return make('p'); }
inline std::string pins(InodeId id) { return make('p', raw(id)); }
inline std::string pin(InodeId id, SessionId session) { return make('p', raw(id), raw(session)); }
inline std::string sessions() { return make('s'); }
inline std::string session(SessionId id) { return make('s', raw(id)); }
inline std::string ended_session(SessionId id) { return make('z', raw(id)); }

// Only in an export. See docs/formats/export.md.
inline std::string exported_file(InodeId id) { return make('f', raw(id)); }
inline std::string identity(std::string_view identity) { return make('n').append(identity); }
inline std::string headways() { return make('y'); }
inline std::string headway(SessionId id) { return make('y', raw(id)); }

}  // namespace hither::server::keys
