// Puts libFuzzer on the target that HITHER_FUZZ names. The last argument is the folder of the corpus.

#include <algorithm>
#include <cstdint>
#include <cstdlib>

#include "base/file.h"
#include "fuzz/target.h"

namespace {

hither::fuzz::Target target;

}  // namespace

// NOLINTBEGIN(readability-identifier-naming): libFuzzer looks for these names.
extern "C" int LLVMFuzzerInitialize(const int* count, char*** words) {
  using hither::fuzz::kTargets;
  const char* name = secure_getenv("HITHER_FUZZ");
  const auto found = std::ranges::find(kTargets, std::string_view(name == nullptr ? "" : name),
                                       &hither::fuzz::NamedTarget::name);
  HITHER_CHECK(found != kTargets.end());
  target = found->make();
  for (int number = 0; const std::string& sample : target.samples) {
    const std::string path = std::string((*words)[*count - 1]) + "/sample-" + std::to_string(number++);
    HITHER_CHECK(hither::replace_file(path, sample).has_value());
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* bytes, std::size_t count) {
  target.run({reinterpret_cast<const char*>(bytes), count});
  return 0;
}
// NOLINTEND(readability-identifier-naming)
