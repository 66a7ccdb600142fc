#include "object/name.h"

#include "base/bytes.h"
#include "object/store.h"

namespace hither::object {
namespace {

constexpr std::size_t kRandomBytes = 16;

}  // namespace

std::string unique_name() { return to_hex(random_bytes(kRandomBytes)); }

bool is_valid_name(std::string_view name) {
  return name.size() == 2 * kRandomBytes &&
         name.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

Failure invalid_name(std::string_view name) {
  return fail(EINVAL, "'" + printable(name) + "' is not the name of an object");
}

Failure unknown_object(std::string_view name) {
  return fail(ENOENT, "the object " + printable(name) + " is missing");
}

Failure short_object(std::string_view name) {
  return fail(EIO, "the object " + printable(name) + " is shorter than expected");
}

}  // namespace hither::object
