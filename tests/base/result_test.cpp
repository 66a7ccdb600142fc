#include "base/result.h"

#include <memory>

#include "support/expect.h"

namespace hither {
namespace {

Result<int> add(Result<void> first, Result<std::unique_ptr<int>> second) {
  HITHER_TRY(std::move(first));
  HITHER_ASSIGN(const auto number, std::move(second));
  return *number + 1;
}

TEST(Result, TheMacrosPassOnAMoveOnlyValueOrTheFirstError) {
  EXPECT_EQ(must(add({}, std::make_unique<int>(1))), 2);
  EXPECT_ERRNO(add(fail(ENOSPC), fail(EDQUOT)), ENOSPC);
  EXPECT_EQ(add({}, fail(EDQUOT, "over quota")).error().message, "over quota");
}

TEST(Error, WithoutAMessageIsDescribedByItsErrno) {
  EXPECT_EQ(fail(ENOENT).error().describe(), "No such file or directory");
  EXPECT_EQ(fail(ENOENT, "it is gone").error().describe(), "it is gone");
}

TEST(Error, FromErrnoKeepsTheCodeAndNamesTheAction) {
  errno = EACCES;
  const Error error = fail_with_errno("cannot open x").error();
  EXPECT_EQ(error.code, EACCES);
  EXPECT_EQ(error.message, "cannot open x: Permission denied");
}

TEST(CheckDeathTest, StopsTheProgramAndLogsTheCondition) {
  const std::string name = "x";
  EXPECT_DEATH(HITHER_CHECK(name.empty()), "error: .*result_test.cpp:[0-9]+: .*name.empty");
}

}  // namespace
}  // namespace hither
