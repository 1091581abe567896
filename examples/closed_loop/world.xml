<!-- A differential base with two casters, a sheet of ice and a wall. Lengths are half sizes. -->
<mujoco>
  <option timestep="0.004" integrator="implicitfast" cone="elliptic"/>
  <default>
    <default class="wheel">
      <joint axis="0 1 0" armature="0.01"/>
      <geom type="sphere" size="0.1" mass="0.5" friction="0.9" priority="1"/>
    </default>
    <default class="caster">
      <geom type="sphere" size="0.048" mass="0.1" condim="1" priority="3"/>
    </default>
  </default>
  <worldbody>
    <geom type="plane" size="0 0 1"/>
    <geom name="ice" type="box" pos="8 1.5 -0.099" size="1.2 1.0 0.1" friction="0.03" priority="2"/>
    <geom name="wall" type="box" pos="8 7.2 0.3" size="2.0 0.1 0.3" condim="1" priority="4"/>
    <body name="base" pos="0 0 0.1" euler="0 0 25">
      <freejoint/>
      <geom type="cylinder" size="0.3 0.03" mass="10"/>
      <geom class="caster" pos="0.22 0 -0.05"/>
      <geom class="caster" pos="-0.22 0 -0.05"/>
      <site name="imu"/>
      <body pos="0 0.2 0"><joint class="wheel" name="left_wheel"/><geom class="wheel"/></body>
      <body pos="0 -0.2 0"><joint class="wheel" name="right_wheel"/><geom class="wheel"/></body>
    </body>
  </worldbody>
  <actuator>
    <velocity joint="left_wheel" kv="4" forcerange="-8 8"/>
    <velocity joint="right_wheel" kv="4" forcerange="-8 8"/>
  </actuator>
  <sensor>
    <gyro name="gyro" site="imu"/>
  </sensor>
</mujoco>
