"""The flexible robot arm from 2-bit readings with gaps: all 20 chunks, at epsilon = 0.05."""

from common import arm_chunks, arm_rows, options, record, show

if __name__ == "__main__":
    arguments = options(__doc__)
    if (arm := record(arguments.data, "robot_arm.dat")) is not None:
        count = 4 if arguments.quick else 20
        chunks = (x[:count] for x in arm_chunks(*arm))
        show(
            f"Robot arm, {count} chunks; errors against the unquantized output",
            arm_rows(*chunks, epsilon=0.05),
        )
