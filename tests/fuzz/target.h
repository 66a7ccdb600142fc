#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace hither::fuzz {

struct Target {
  /// Takes any bytes, and stops the program if it finds a bug. Returns whether they were accepted as valid.
  bool (*run)(std::string_view input);

  /// Valid inputs to start from.
  std::vector<std::string> samples;
};

Target frames();
Target requests();
Target journal();
Target objects();
Target invitations();

struct NamedTarget {
  const char* name;
  Target (*make)();
};

inline const std::vector<NamedTarget> kTargets{{"frames", frames},
                                               {"requests", requests},
                                               {"journal", journal},
                                               {"objects", objects},
                                               {"invitations", invitations}};

}  // namespace hither::fuzz
