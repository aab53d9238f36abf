#include "tests/unit/properties/property.h"

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <cstdlib>
#include <sstream>

namespace safius::testing {

// RapidCheck finds this by its name.
void showValue(const Move& move, std::ostream& out) {
  out << "{" << move.action << ", " << move.place << ", " << move.amount << ", " << move.detail
      << "}";
}

void for_all_moves(int trials, int most_moves, const std::function<void(const Moves&)>& property) {
  const char* const given = std::getenv("RC_PARAMS");
  const std::string settings = given == nullptr ? "" : given;
  if (settings.find("seed=") == std::string::npos) {
    setenv("RC_PARAMS", ("seed=1 " + settings).c_str(), 1);
  }
  rc::detail::TestParams parameters = rc::detail::configuration().testParams;
  parameters.maxSuccess = std::max(parameters.maxSuccess * trials / 100, 1);
  parameters.maxSize = most_moves;

  const auto number = rc::gen::resize(rc::kNominalSize, rc::gen::arbitrary<uint16_t>());
  const auto move = rc::gen::apply(
      [](uint16_t action, uint16_t place, uint16_t amount, uint16_t detail) {
        return Move{action, place, amount, detail};
      },
      number, number, number, number);
  const std::string name = ::testing::UnitTest::GetInstance()->current_test_info()->name();
  const rc::detail::TestResult result =
      rc::detail::checkTestable([&] { property(*rc::gen::container<Moves>(move)); },
                                rc::detail::TestMetadata{name, name}, parameters);
  std::ostringstream report;
  rc::detail::printResultMessage(result, report);
  EXPECT_TRUE(result.is<rc::detail::SuccessResult>()) << report.str();
}

}  // namespace safius::testing
